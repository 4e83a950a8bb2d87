use super::{
    assembly::Assembly,
    chain::Chain,
    controls::{Alert, Controls},
    flusher::flusher,
    monitor::monitor,
    plan::{Common, Plan},
    running::Running,
    signal::{isolate_trigger, listen_for_signals},
    sizing::{Sizing, most_in_flight},
    supervisor::Supervisor,
};
use crate::{
    Failure, PipelineError, Report, SettingError,
    config::Config,
    engine::{
        batch::BatcherPlan,
        link::{Next, Scheduler, Stop},
        meters::Meters,
        order::Order,
        policy::{Handling, Policy},
        room::{Budget, Congestion, PartRoom},
        source::{Inlet, Intake, Settle, SettleMeters, SourcePlan, run_settler, start_sources},
        split::Reader,
        step::prepare,
        wiring::Wiring,
    },
};
use std::sync::Arc;
use tokio::{runtime::Handle, sync::watch, task::JoinSet};

/// Checks a plan, starts its sources, and connects its nodes from the last to the first.
pub(crate) async fn start<T: Send + 'static, U: Send + 'static>(
    Plan { common, steps, batchers }: Plan<T, U>,
) -> Result<Arc<Running<T>>, PipelineError> {
    warn_of_unreachable(&common.config, &batchers);
    let name = common.config.name.clone();
    let started =
        try_start(common, steps, |chain, assembly| (chain.start(batchers, assembly), ())).await;
    started
        .map(|(running, ())| running)
        .map_err(|cause| PipelineError::new(&name, cause, Report::default()))
}

/// Like [`start`], for a chain that ends in a stream.
pub(crate) async fn start_stream<T: Send + 'static, U: Send + 'static>(
    Plan { mut common, steps, batchers }: Plan<T, U>,
) -> Result<(Arc<Running<T>>, Reader<U>), PipelineError> {
    if !batchers.is_empty() {
        let problem = "would take the outputs of the stream; use `tee` to give it copies";
        common.misplaced.get_or_insert(SettingError::new("batcher", problem));
    }
    common.config.streams = true;
    let name = common.config.name.clone();
    let started = try_start(common, steps, Chain::start_stream).await;
    started.map_err(|cause| PipelineError::new(&name, cause, Report::default()))
}

fn warn_of_unreachable<U>(config: &Config, plans: &[BatcherPlan<U>]) {
    let last = config.batchers.iter().enumerate().filter(|&(index, _)| !config.is_tee(index));
    let mut from_catch_all = last.zip(plans).skip_while(|(_, plan)| plan.when.is_some());
    let Some(((_, first), _)) = from_catch_all.next() else { return };
    for ((_, batcher), _) in from_catch_all {
        tracing::warn!(
            pipeline = &*config.name,
            batcher = &*batcher.name,
            behind = &*first.name,
            "this batcher gets nothing, as the one that it is behind accepts every output; \
             give that a `when`, or add one of them with `tee` so that both get each output",
        );
    }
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

async fn try_start<T: Send + 'static, U: Send + 'static, R>(
    mut plan: Common<T>,
    steps: Option<Chain<T, U>>,
    start_chain: impl FnOnce(Chain<T, U>, &mut Assembly<'_, T>) -> (Arc<dyn Next<T, ()>>, R),
) -> Result<(Arc<Running<T>>, R), Failure> {
    check(&mut plan)?;
    let no_handler = || SettingError::new("process", "is missing; give the pipeline a handler");
    let (chain, mut config) = (steps.ok_or_else(no_handler)?, plan.config);
    config.has_prepare = plan.prepare.is_some();
    let scheduler = Scheduler::new(Handle::try_current()?.metrics().num_workers());
    let (first_signal, second_interrupt) =
        plan.signals.then(listen_for_signals).transpose()?.unzip();
    plan.stops.extend(first_signal);

    let (sources, inboxes, closing) =
        start_sources(&config, &scheduler, plan.sources, |count| most_in_flight(&config, count))
            .await?;
    config.grant_room_for_waiting(inboxes.iter().map(|inbox| inbox.room_for_waiting()));

    config.has_remote_source = inboxes.iter().any(|inbox| inbox.fetch_time().is_some());

    let meters = Meters::default().with("pipeline", &config.name);
    let (order, stop) =
        (Arc::new(Order::new()), Arc::new(Stop::new(config.max_consecutive_failures)));
    let congestion =
        Arc::new(Congestion::new(config.steps.len() + config.flattens() + 1, sources.len()));
    let budget = Arc::new(Budget::new(sources.len() + 1, &config, congestion.clone(), &meters));
    let levels = if config.has_parts() { config.flattens() + 1 } else { 0 };
    let part_room = |_| Arc::new(PartRoom::new(sources.len() + 1, congestion.clone()));
    let part_rooms: Arc<[_]> = (0..levels).map(part_room).collect();
    let sizing = Arc::new(Sizing::new(
        &config,
        sources.len(),
        budget.clone(),
        part_rooms.clone(),
        congestion.clone(),
    ));
    let inlet = Arc::new(Inlet::new(sources, budget.clone()));
    let settle =
        Arc::new(Settle::new(inlet.clone(), congestion.clone(), order.clone(), stop.clone()));
    let (mut settlers, settle_meters) = (JoinSet::new(), Arc::new(SettleMeters::new(&meters)));
    for source in 0..=inlet.sources().len() {
        let settler = run_settler(source, settle.clone(), budget.clone(), settle_meters.clone());
        settlers.spawn(scheduler.task(settler));
    }

    let (mut tasks, alive) = (JoinSet::new(), watch::Sender::new(()));
    let (alert, has_dead_letters) = (Arc::<Alert>::default(), plan.remedies.dead_letters.is_some());
    let policy = Arc::new(Policy::new(
        &config,
        has_dead_letters,
        stop.clone(),
        alert.changed().clone(),
        &meters,
    ));
    let handling = Arc::new(Handling::new(&config, policy.clone(), plan.remedies));
    let wiring = Arc::new(Wiring {
        budget: budget.clone(),
        part_rooms: part_rooms.clone(),
        congestion: congestion.clone(),
        sizing: sizing.clone(),
        input: Arc::default(),
        order: order.clone(),
        stop: stop.clone(),
        exit: settle.clone(),
        policy: policy.clone(),
        failures: handling.clone(),
        level: None,
        span: tracing::info_span!(parent: None, "pipeline", name = &*config.name),
        meters: meters.clone(),
        retried: meters.counter("stage_messages_retried_total", "Tries after the first"),
        scheduler: scheduler.clone(),
        alive: alive.subscribe(),
    });
    congestion.connect(&wiring.rooms());
    let first_step = (&config, plan.classifiers[0].clone());
    let mut assembly =
        Assembly::new(&config, (wiring.clone(), handling), plan.classifiers, &mut tasks);
    let (mut first, end) = start_chain(chain, &mut assembly);
    let mut nodes = assembly.finish();
    if let Some(hook) = plan.prepare {
        let prepare = prepare(hook, first_step, first, wiring.clone(), &mut tasks);
        first = prepare.input;
        nodes.push(prepare.node);
    }

    let intake = Intake::new(inlet.clone(), inboxes, plan.inspect, &wiring, first);
    let (ended, ending) = watch::channel(None);
    let (input, alerted) = (wiring.input.clone(), alert.clone());
    let controls = Controls {
        inlet,
        budget,
        part_rooms,
        congestion,
        sizing,
        input,
        order,
        nodes,
        stop,
        policy,
        alert,
    };
    let running = Arc::new(Running::new(config, controls, ending, &meters, settle_meters));
    let mut intake_task = JoinSet::new();
    intake_task.spawn(scheduler.task(intake.run(move || alerted.note_work())));
    intake_task.spawn(flusher(running.clone(), wiring.rooms()));
    intake_task.spawn(monitor(running.clone(), &meters));

    tracing::info!(pipeline = running.name(), "pipeline started");
    let stops = plan.stops.into_iter().map(isolate_trigger).collect();
    let supervisor = Supervisor {
        running: running.clone(),
        intake: intake_task,
        tasks,
        alive,
        settle,
        settlers,
        ended,
    };
    tokio::spawn(supervisor.run(stops, second_interrupt, closing));
    Ok((running, end))
}
