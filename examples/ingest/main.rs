//! Loads a web server's access logs into SQLite.

mod files;
mod input;
mod parse;
mod progress;
mod rejects;
mod sample;
mod store;

use clap::Parser;
use futures::FutureExt;
use input::{Entry, Logs};
use parse::Hit;
use rejects::Rejects;
use stage_broadway::{Batcher, Pipeline, PipelineError, Report, Settings, SettingsLoader};
use std::{
    error::Error,
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
    time::{Duration, Instant},
};
use store::{Row, Store, Table};
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::filter::LevelFilter;

/// Loads access logs, in common or combined format, into SQLite.
#[derive(Parser)]
struct Args {
    /// The logs, plain or gzip, or `-` for standard input. Without any, a sample is generated.
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The database. A run that finishes replaces its tables `hits` and `errors`.
    #[arg(long, default_value = "ingest.db")]
    db: PathBuf,
    /// Where malformed lines go. It is replaced.
    #[arg(long, default_value = "rejects.txt")]
    rejects: PathBuf,
    /// Pipeline settings in TOML, YAML or JSON. `INGEST_*` variables override them.
    #[arg(long)]
    config: Option<PathBuf>,
}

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
        .batcher(batcher(Table::Hits).when(|row| row.hit.status.is_none_or(|it| it < 400)))
        .batcher(batcher(Table::Errors))
        .stop_on(rejects.hopeless())
        .failure_handler(async move |message, failure| rejects.add(&message.data, failure).await)
        .stop_on_signal()
        .settings(settings)
        .start()
        .await
}

async fn run(mut args: Args) -> Result<(), Box<dyn Error>> {
    let loader = args.config.iter().fold(SettingsLoader::new(), SettingsLoader::file);
    let settings = loader.env("INGEST").load()?;
    let sample = args.files.is_empty().then(sample::generate).transpose()?;
    args.files.extend(sample.iter().map(|file| file.path().to_owned()));
    files::check_distinct(args.files.iter().chain([&args.db, &args.rejects]))?;
    let logs = Logs::open(&args.files)?;
    let reading = logs.reading();

    // Ctrl-C also ends the program that feeds a pipe, so the end of the input proves nothing.
    let mut signals = [signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?];
    let new_files = files::NewFiles::among([&args.db, &args.rejects]);
    let store = Store::open(&args.db)?;
    let rejects = Rejects::open(&args.rejects, args.files.len() > 1).await?;
    let began = Instant::now();
    let pipeline = start(logs, store.clone(), rejects.clone(), &settings).await?;
    let ended = progress::show_until_done(&pipeline, || reading.fraction()).await;
    if let Err(error) = &ended
        && error.report().received == 0
    {
        return Err(error.failure().to_string().into());
    }
    new_files.keep();

    let interrupted = signals.iter_mut().any(|signal| signal.recv().now_or_never().is_some());
    let report = match (ended, rejects.finish().await) {
        (Err(error), _) => Err(error.failure().to_string()),
        (_, Err(failure)) => Err(failure.to_string()),
        (Ok(report), _) if interrupted || report.released > 0 => {
            Err(format!("interrupted after {} lines", report.received))
        }
        (Ok(_), _) if store.counts().total() == 0 => Err(rejects.explain_no_rows().await),
        (Ok(report), _) => store.publish().map(|()| report),
    };
    let report = report.map_err(|cause| format!("{cause}; {}", store.describe_unfinished()))?;
    match summarize(&args, &report, &store, began.elapsed()) {
        // The reader has seen enough, as `head` has after its lines.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => Ok(written.map_err(|error| format!("cannot write the summary: {error}"))?),
    }
}

fn summarize(args: &Args, report: &Report, store: &Store, elapsed: Duration) -> io::Result<()> {
    let (mut out, db, counts) = (io::stdout().lock(), args.db.display(), store.counts());
    let (lines, seconds) = (report.received, elapsed.as_secs_f64());
    writeln!(out, "{lines} lines in {seconds:.2} s, {:.0} a second", lines as f64 / seconds)?;
    writeln!(out, "{:>9} hits      {db}, table hits", counts.hits)?;
    writeln!(out, "{:>9} errors    {db}, table errors", counts.errors)?;
    writeln!(out, "{:>9} rejected  {}", report.failed, args.rejects.display())?;
    if counts.without_zone > 0 {
        writeln!(out, "{:>9} times have no zone, and were taken as UTC", counts.without_zone)?;
    }
    if counts.unknown_times > 0 {
        writeln!(
            out,
            "{:>9} times are in an unknown format, and have no time_utc",
            counts.unknown_times
        )?;
    }
    Ok(())
}

#[tokio::main]
async fn main() -> ExitCode {
    // Standard error may be a closed pipe, on which `eprintln!` panics.
    let logger = tracing_subscriber::fmt().with_writer(io::stderr).log_internal_errors(false);
    logger.with_max_level(LevelFilter::WARN).init();
    let Err(error) = run(Args::parse()).await else { return ExitCode::SUCCESS };
    let _ = writeln!(io::stderr(), "error: {error}");
    ExitCode::FAILURE
}
