//! Loads a web server's access log into SQLite.

mod parse;
mod progress;
mod rejects;
mod sample;
mod store;

use clap::Parser;
use parse::Hit;
use rejects::Rejects;
use stage_broadway::{
    Batcher, Message, Pipeline, PipelineError, Producer, Settings, SettingsLoader,
};
use stage_producers::{Line, Lines, Stdin, lines};
use std::{error::Error, path::PathBuf, process::ExitCode, time::Instant};
use store::Store;

/// Loads an access log, in common or combined format, into SQLite.
#[derive(Parser)]
struct Args {
    /// The log, or `-` for standard input. Without it, a sample is generated.
    file: Option<PathBuf>,
    /// The database. Its tables `hits` and `errors` are replaced.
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
    log: Lines,
    store: Store,
    rejects: Rejects,
    settings: &Settings,
) -> Result<Pipeline<Line>, PipelineError> {
    let table = |name: &'static str| {
        let store = store.clone();
        Batcher::blocking(name, move |batch| store.insert(name, batch)).size(1_000)
    };
    Pipeline::builder("ingest")
        .producer(log.map(Message::new))
        .process(async |message| {
            let hit = Hit::parse(&message.data)?;
            if hit.is_none() {
                message.skip_batch(); // a blank line
            }
            Ok(hit.unwrap_or_default())
        })
        .max_demand(100)
        .batcher(table("hits").when(|hit| hit.status < 400))
        .batcher(table("errors"))
        .stop_on(rejects.hopeless())
        .failure_handler(async move |message, failure| rejects.add(&message.data, failure).await)
        .stop_on_signal()
        .settings(settings)
        .start()
        .await
}

async fn run(args: Args) -> Result<(), Box<dyn Error>> {
    let loader = args.config.iter().fold(SettingsLoader::new(), SettingsLoader::file);
    let settings = loader.env("INGEST").load()?;
    let paths = [args.file.as_ref(), Some(&args.db), Some(&args.rejects)].into_iter().flatten();
    let paths = Vec::from_iter(paths.flat_map(|it| it.canonicalize().or(std::path::absolute(it))));
    if (1..paths.len()).any(|index| paths[index..].contains(&paths[index - 1])) {
        return Err("the log, --db and --rejects must be three different files".into());
    }
    let sample;
    let log = match &args.file {
        Some(path) if path.as_os_str() == "-" => lines(Stdin),
        Some(path) => lines(path),
        None => {
            sample = sample::generate()?;
            lines(&sample)
        }
    };

    let (store, rejects) = (Store::open(&args.db)?, Rejects::open(&args.rejects).await?);
    let (began, pipeline) =
        (Instant::now(), start(log, store.clone(), rejects.clone(), &settings).await?);
    let report = progress::show_until_done(&pipeline).await?;
    let (hits, errors) = (store.count("hits"), store.count("errors"));
    rejects.finish(hits + errors).await?;

    let seconds = began.elapsed().as_secs_f64();
    println!(
        "{} lines in {seconds:.2} s, {:.0} a second",
        report.received,
        report.received as f64 / seconds
    );
    println!("{hits:>9} hits      {}, table hits", args.db.display());
    println!("{errors:>9} errors    {}, table errors", args.db.display());
    println!("{:>9} rejected  {}", report.failed, args.rejects.display());
    if report.released > 0 {
        return Err(format!("{} lines were cut off by the stop", report.released).into());
    }
    Ok(())
}

#[tokio::main]
async fn main() -> ExitCode {
    stage_examples::report(run(Args::parse())).await
}
