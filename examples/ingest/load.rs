//! A run without `--follow`: reads the logs once, and replaces the tables.

use crate::{
    Args, files,
    follow::Checkpoints,
    input::{Entry, Logs},
    parse::Hit,
    progress,
    rejects::Rejects,
    store::{Row, Store, Table},
    summary::Summary,
};
use futures::FutureExt;
use stage_broadway::{Batcher, Pipeline, PipelineError, Settings};
use std::{error::Error, time::Instant};
use tokio::signal::unix::{SignalKind, signal};

async fn start(
    logs: Logs,
    store: Store,
    rejects: Rejects,
    settings: &Settings,
) -> Result<Pipeline<Entry>, PipelineError> {
    let batcher = |table: Table| {
        let store = store.clone();
        Batcher::blocking(table.name(), move |batch| store.insert(table, batch)).size(1_000)
    };
    Pipeline::builder("ingest")
        .producer(logs.into_producer())
        .process(async |message| {
            let hit = Hit::parse(&message.data.line)?;
            if hit.is_none() {
                message.skip_batch(); // a blank line
            }
            Ok(Row { position: message.data.position.clone(), hit: hit.unwrap_or_default() })
        })
        .max_demand(100)
        .batcher(batcher(Table::Hits).when(|row| Table::of(&row.hit) == Table::Hits))
        .batcher(batcher(Table::Errors))
        .stop_on(rejects.hopeless())
        .failure_handler(async move |message, failure| rejects.add(&message.data, failure).await)
        .stop_on_signal()
        .settings(settings)
        .start()
        .await
}

pub async fn run(args: &Args, settings: &Settings) -> Result<Summary, Box<dyn Error>> {
    let logs = Logs::open(&args.files)?;
    let (reading, checkpoints) = (logs.reading(), Checkpoints::beside(&args.db));
    checkpoints.check_unused()?;

    // Ctrl-C also ends the program that feeds a pipe, so the end of the input proves nothing.
    let mut signals = [signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?];
    let new_files = files::NewFiles::among([&args.db, &args.rejects]);
    let store = Store::open(&args.db)?;
    let rejects = Rejects::open(&args.rejects, args.files.len() > 1).await?;
    let began = Instant::now();
    let pipeline = start(logs, store.clone(), rejects.clone(), settings).await?;
    let ended = progress::show_until_done(&pipeline, || reading.fraction()).await;
    if let Err(error) = &ended
        && error.report().received == 0
    {
        return Err(error.failure().to_string().into());
    }
    new_files.keep();

    let interrupted = signals.iter_mut().any(|signal| signal.recv().now_or_never().is_some());
    let report = match (ended, rejects.flush().await) {
        (Err(error), _) => Err(error.failure().to_string()),
        (_, Err(failure)) => Err(failure.to_string()),
        (Ok(report), _) if interrupted || report.released > 0 => {
            Err(format!("interrupted after {} lines", report.received))
        }
        (Ok(_), _) if store.counts().total() == 0 => Err(rejects.explain_no_rows().await),
        (Ok(report), _) => {
            checkpoints.check_unused().and_then(|()| store.publish()).map(|()| report)
        }
    };
    let report = report.map_err(|cause| format!("{cause}; {}", store.describe_unfinished()))?;
    rejects.clear_earlier().await.map_err(|failure| failure.to_string())?;
    let (lines, rejected) = (report.received, report.failed);
    Ok(Summary { lines, elapsed: began.elapsed(), counts: store.counts(), rejected })
}
