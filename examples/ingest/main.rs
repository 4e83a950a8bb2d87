//! Loads a web server's access logs into SQLite.

mod files;
mod follow;
mod input;
mod load;
mod parse;
mod progress;
mod rejects;
mod sample;
mod store;
mod summary;

use clap::Parser;
use stage_broadway::SettingsLoader;
use std::{
    error::Error,
    io::{self, IsTerminal, Write},
    path::PathBuf,
    process::ExitCode,
};
use tracing_subscriber::{
    filter::{LevelFilter, filter_fn},
    prelude::*,
};

/// Loads access logs, in common or combined format, into SQLite.
#[derive(Parser)]
struct Args {
    /// The logs, plain or gzip, or `-` for standard input. Without any, a sample is generated.
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Follows the logs as they grow and rotate, until it is stopped. It adds to the database and the
    /// rejects, and the next such run goes on from there.
    #[arg(long, requires = "files")]
    follow: bool,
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

async fn run(mut args: Args) -> Result<(), Box<dyn Error>> {
    let loader = args.config.iter().fold(SettingsLoader::new(), SettingsLoader::file);
    let settings = loader.env("INGEST").load()?;
    let sample = args.files.is_empty().then(sample::generate).transpose()?;
    args.files.extend(sample.iter().map(|file| file.path().to_owned()));
    files::check_distinct(args.files.iter().chain([&args.db, &args.rejects]))?;
    let summary = match args.follow {
        true => follow::run(&args, &settings).await?,
        false => load::run(&args, &settings).await?,
    };
    match summary::print(&args, summary) {
        // The reader has seen enough, as `head` has after its lines.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => Ok(written.map_err(|error| format!("cannot write the summary: {error}"))?),
    }
}

/// Without `--follow`, each failed line is in the rejects or ends the run. So the events about them,
/// which have an `origin`, are left out.
fn log_warnings(follows: bool) {
    // Standard error may be a closed pipe, on which `eprintln!` panics.
    let logger = tracing_subscriber::fmt().with_writer(io::stderr).log_internal_errors(false);
    let logger = logger.with_ansi(io::stderr().is_terminal()).with_max_level(LevelFilter::WARN);
    logger
        .finish()
        .with(filter_fn(move |it| follows || it.fields().field("origin").is_none()))
        .init();
}

#[tokio::main]
async fn main() -> ExitCode {
    let args = Args::parse();
    log_warnings(args.follow);
    let Err(error) = run(args).await else { return ExitCode::SUCCESS };
    let _ = writeln!(io::stderr(), "error: {error}");
    ExitCode::FAILURE
}
