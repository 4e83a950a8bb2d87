use super::{Plan, Running, plan::Common, running::Parts, signal, supervisor::Supervisor};
use crate::{
    Failure, PipelineError, Report, SettingError,
    engine::{
        BatcherPlan, SourcePlan,
        batch::start_batcher,
        inline::Inline,
        intake::{Budget, Inlet, Intake, Order, start_sources},
        meters::Meters,
        settle::{FailureHandler, Settle, SettleMeters, run_settler},
        step::{Assembly, Output, prepare},
        stop::Stop,
        tasks::Threads,
        wiring::Wiring,
    },
};
use std::sync::Arc;
use tokio::{runtime::Handle, sync::watch, task::JoinSet};

/// Checks a plan, starts its sources, and connects its parts from the last to the first.
pub(crate) async fn start<T: Send + 'static, U: Send + 'static>(
    plan: Plan<T, U>,
) -> Result<Arc<Running<T>>, PipelineError> {
    let name = plan.common.config.name.clone();
    try_start(plan).await.map_err(|cause| PipelineError::new(&name, cause, Report::default()))
}

fn check<T>(plan: &mut Common<T>) -> Result<(), SettingError>
where
    T: Send,
{
    plan.misplaced.take().map_or(Ok(()), Err)?;
    plan.overrides.iter().try_for_each(|settings| settings.apply(&mut plan.config))?;
    SourcePlan::apply_count(&mut plan.sources, &mut plan.config)?;
    plan.config.check()
}

async fn try_start<T: Send + 'static, U: Send + 'static>(
    Plan { common: mut plan, steps, batchers }: Plan<T, U>,
) -> Result<Arc<Running<T>>, Failure> {
    check(&mut plan)?;
    let no_handler = || SettingError::new("process", "is missing; give the pipeline a handler");
    let (chain, config) = (steps.ok_or_else(no_handler)?, plan.config);
    let threads = Threads(Handle::try_current()?.metrics().num_workers());
    if plan.signals {
        plan.stops.push(signal::interrupt_or_terminate()?);
    }
    let inline = Inline::default();
    let (sources, inboxes, closing) = start_sources(&config, &inline, plan.sources).await?;

    let meters = Meters::default().with("pipeline", &config.name);
    let (order, stop) = (Arc::new(Order::new()), Arc::new(Stop::default()));
    let budget = Arc::new(Budget::new(&config, sources.len(), &meters));
    let failure_limit = config.max_consecutive_failures;
    let settle = Arc::new(Settle::new(sources.len(), failure_limit, order.clone(), stop.clone()));
    let (mut settlers, settle_meters) = (JoinSet::new(), Arc::new(SettleMeters::new(&meters)));
    for source in 0..=sources.len() {
        let settler = run_settler(source, settle.clone(), budget.clone(), settle_meters.clone());
        settlers.spawn(inline.task(settler));
    }

    let (mut tasks, alive) = (JoinSet::new(), watch::Sender::new(()));
    let wiring = Arc::new(Wiring {
        budget: budget.clone(),
        settle: settle.clone(),
        failure_handler: FailureHandler::new(config.name.clone(), plan.on_failure),
        span: tracing::info_span!(parent: None, "pipeline", name = &*config.name),
        meters: meters.clone(),
        retried: meters.counter("stage_messages_retried_total", "Tries after the first"),
        threads,
        inline: inline.clone(),
        _alive: alive.subscribe(),
    });
    let (mut inputs, mut filters, mut controls) = (Vec::new(), Vec::new(), Vec::new());
    for (index, BatcherPlan { handler, when, rules }) in batchers.into_iter().enumerate() {
        let (input, control) = start_batcher(&config, index, (handler, rules), &wiring, &mut tasks);
        inputs.push(input);
        filters.push(when);
        controls.push(control);
    }
    let mut assembly =
        Assembly { config: &config, wiring: &wiring, tasks: &mut tasks, steps: Vec::new() };
    let mut first = chain.start(Output::batchers(inputs, filters), &mut assembly);
    let steps = Vec::from_iter(assembly.steps.into_iter().rev());
    if let Some(hook) = plan.prepare {
        let step = (config.steps[0].clone(), steps[0].clone(), first);
        first = prepare(hook, step, wiring, &mut tasks);
    }

    let inlet = Arc::new(Inlet::new(sources, budget.clone()));
    let keys = (order.clone(), plan.order_key);
    let intake = Intake::new(inlet.clone(), inboxes, keys, budget.clone(), stop.clone(), first);
    let (stall_timeout, (ended, ending)) = (config.stall_timeout, watch::channel(None));
    let parts = Parts { inlet, budget, order, steps, batchers: controls, stop };
    let running = Arc::new(Running::new(config, parts, ending, &meters, settle_meters));
    let (watched, mut intake_task) = (running.clone(), JoinSet::new());
    let intake = intake.run(stall_timeout, move |stalled| watched.on_intake_wait(stalled));
    intake_task.spawn(inline.task(intake));

    tracing::info!(pipeline = running.name(), "pipeline started");
    let stops = plan.stops.into_iter().map(signal::isolated).collect();
    let supervisor = Supervisor {
        running: running.clone(),
        intake: intake_task,
        tasks,
        alive,
        settle,
        settlers,
        ended,
    };
    tokio::spawn(supervisor.run(stops, closing));
    Ok(running)
}
