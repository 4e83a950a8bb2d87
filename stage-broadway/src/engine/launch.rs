use super::{
    Control, Declaration, Running, SourcePlan,
    batch_run::Handlers,
    chore::Chores,
    collector::Collector,
    intake::Intake,
    lookout,
    meters::Meters,
    prepare, settler,
    shared::Shared,
    signal,
    site::Site,
    source::{Place, Started},
    state::{Budget, State},
    supervisor::Supervisor,
};
use crate::{Failure, PipelineError, Report, SettingError, config::Config};
use futures::future::join_all;
use parking_lot::Mutex;
use stage_core::{
    __private::{LogLimit, Share, is_parallel},
    RateLimiter,
};
use std::sync::Arc;
use tokio::{
    runtime::Handle,
    sync::{Semaphore, watch},
    task::JoinSet,
};

/// How many pushed messages may wait for room in the budget.
const PUSH_QUEUE: usize = 16;

/// Checks a declaration, starts its sources, and spawns its tasks.
pub(crate) async fn launch<T: Send + 'static, U: Send + 'static>(
    declaration: Declaration<T, U>,
) -> Result<Arc<dyn Running<T>>, PipelineError> {
    let name = declaration.config.name.clone();
    try_launch(declaration)
        .await
        .map_err(|cause| PipelineError::new(&name, cause, Report::default()))
}

async fn try_launch<T: Send + 'static, U: Send + 'static>(
    declaration: Declaration<T, U>,
) -> Result<Arc<dyn Running<T>>, Failure> {
    let Declaration { mut config, overrides, mut inflow, staff, batchers } = declaration;
    overrides.iter().try_for_each(|settings| settings.apply(&mut config))?;
    count_producers(&mut config, &mut inflow.sources)?;
    config.check()?;
    let no_processor = || SettingError::new("process", "is missing; give the pipeline a handler");
    let staff = staff.ok_or_else(no_processor)?;
    if batchers.len() != config.batchers.len() {
        return Err(SettingError::new(
            "batcher",
            "is declared before `process`; move it after that",
        )
        .into());
    }
    let limiter = RateLimiter::default();
    limiter.set(config.rate_limit)?;
    Handle::try_current()?;
    if inflow.signals {
        inflow.stops.push(signal::interrupt_or_terminate()?);
    }

    let chores = Chores::default();
    let (gate, started) = start_sources(&config, &chores, inflow.sources).await?;
    let (mut sources, mut inboxes, mut closings) = (Vec::new(), Vec::new(), Vec::new());
    for Started { source, inbox, closed } in started {
        sources.push(source);
        inboxes.push(inbox);
        closings.extend(closed);
    }
    let (ended, ending) = watch::channel(None);
    let state = Mutex::new(State::new(&config, sources.len(), inflow.prepare.is_some()));
    let control = Control {
        ending,
        push_room: Semaphore::new(PUSH_QUEUE),
        sources,
        limiter,
        span: tracing::info_span!(parent: None, "pipeline", name = &*config.name),
        meters: Meters::new(&config),
        failure_log: LogLimit::new(20),
        chores: chores.clone(),
        parallel: is_parallel(),
        config,
    };
    let shared = Arc::new(Shared { state, control });

    let (mut steps, mut settlers) = (JoinSet::new(), JoinSet::new());
    for lane in 0..=inboxes.len() {
        settlers.spawn(chores.host(Box::pin(settler::run(shared.clone(), lane))));
    }
    steps.spawn(chores.host(Box::pin(Intake::new(shared.clone(), inboxes, inflow.order).run())));
    if let Some(hook) = inflow.prepare {
        steps.spawn(chores.host(Box::pin(prepare::run(shared.clone(), hook))));
    }
    if shared.control.parallel {
        steps.spawn(lookout::run(shared.clone()));
    }
    let (on_failure, mut routes) = (Arc::new(inflow.on_failure), Vec::new());
    for (index, batcher) in batchers.into_iter().enumerate() {
        let (on_batch, on_failure) = (batcher.handler, on_failure.clone());
        let handlers = Handlers { batcher: index, on_batch, on_failure };
        let collector = Collector::new(shared.clone(), handlers, batcher.rules);
        steps.spawn(chores.host(Box::pin(collector.run())));
        routes.push(batcher.when);
    }
    let site = Arc::new(Site { shared: shared.clone(), routes, on_failure });
    let stops = inflow.stops.into_iter().map(signal::isolated).collect();
    tokio::spawn(Supervisor { site, staff, steps, settlers, stops, gate, closings }.run(ended));
    tracing::info!(pipeline = &*shared.control.config.name, "pipeline started");
    Ok(shared)
}

/// Gives each factory the number of producers that the settings ask for, and checks it.
fn count_producers<T>(
    config: &mut Config,
    plans: &mut [SourcePlan<T>],
) -> Result<(), SettingError> {
    let (setting, mut has_factory) = (config.producers, false);
    for plan in plans {
        if let SourcePlan::Factory(count, _) = plan {
            *count = setting.unwrap_or(*count);
            config.producers = Some(*count);
            config.check()?;
            has_factory = true;
        }
    }
    if setting.is_some() && !has_factory {
        let problem = "needs sources made by a factory; remove it, or use `.producers(..)`";
        return Err(SettingError::new("producers", problem));
    }
    Ok(())
}

/// Starts the sources one after the other. If one fails, those before it are closed again.
async fn start_sources<T: Send + 'static>(
    config: &Config,
    chores: &Chores,
    plans: Vec<SourcePlan<T>>,
) -> Result<(watch::Sender<()>, Vec<Started<T>>), Failure> {
    let count: usize = plans.iter().map(SourcePlan::count).sum();
    let part = |whole: usize| whole.div_ceil(count.max(1));
    let share = Share {
        index: 0,
        budget: Some(part(Budget::new(config, config.concurrency, count).total)),
        batch: config.batchers.iter().map(|batcher| part(batcher.size)).max(),
    };
    let (opener, gate) = watch::channel(());
    let place = Place { config, chores, share, gate: &gate };
    let starts: Vec<_> = plans.into_iter().flat_map(|plan| plan.starts(place)).collect();
    let mut started = Vec::new();
    for start in starts {
        match start.await {
            Ok(source) => started.push(source),
            Err(failure) => {
                drop(opener);
                started.iter().for_each(|started| started.source.stop());
                let closings: Vec<_> = started.into_iter().filter_map(|each| each.closed).collect();
                join_all(closings).await;
                return Err(failure);
            }
        }
    }
    Ok((opener, started))
}
