use crate::{
    Outcome,
    engine::link::{Exit, Group, Job, Next, Output},
};
use stage_core::{contain::discard, host::Receipt};
use std::sync::Arc;

/// An `output` for those that are not steps, and so do not choose among its targets themselves.
pub(crate) fn into_next<U: Send + 'static>(
    output: Output<(), U>,
    exit: &Arc<dyn Exit<()>>,
) -> Arc<dyn Next<(), U>> {
    match output.is_step() {
        true => output.targets()[0].clone(),
        false => Arc::new(Router { output, exit: exit.clone() }),
    }
}

struct Router<U> {
    output: Output<(), U>,
    exit: Arc<dyn Exit<()>>,
}

impl<U: Send> Next<(), U> for Router<U> {
    fn accept(&self, group: &mut Group<(), U>) {
        let targets = self.output.targets();
        let is_usual = |job: &Job<()>| self.output.is_usual(Receipt::of(&job.message));
        if let Some(first) = targets.first().filter(|_| group.jobs.iter().all(is_usual)) {
            return first.accept(group);
        }
        let mut groups = Vec::from_iter(targets.iter().map(|_| Group::default()));
        let mut ended = Vec::new();
        for (job, output) in group.jobs.drain(..).zip(group.outputs.drain(..)) {
            match self.output.route(Receipt::of(&job.message), &output) {
                Ok(Some(target)) => groups[target].push(job, output),
                route => {
                    discard(output);
                    ended.push((job, route.map_or_else(Outcome::Failed, |_| Outcome::Succeeded)));
                }
            }
        }
        if !ended.is_empty() {
            self.exit.conclude(ended);
        }
        for (target, group) in targets.iter().zip(&mut groups) {
            if !group.jobs.is_empty() {
                target.accept(group);
            }
        }
    }

    fn close(&self) {
        self.output.targets().iter().for_each(|target| target.close());
    }
}
