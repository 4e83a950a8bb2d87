//! Consumes a Redis stream into a file.

use clap::Parser;
use stage_broadway::Pipeline;
use stage_producers::redis::{Options, Redis};
use std::{error::Error, path::PathBuf, process::ExitCode};

/// Appends the field `body` of each entry of a stream to a file, as a line, until SIGINT or SIGTERM.
///
/// An entry without that field gives an empty line.
#[derive(Parser)]
struct Args {
    /// The server, as `redis://host:port`.
    #[arg(long)]
    url: String,
    /// The key of the stream.
    #[arg(long)]
    stream: String,
    /// The consumer group. A new one begins at the stream's start.
    #[arg(long)]
    group: String,
    /// The file to append to.
    #[arg(long)]
    out: PathBuf,
}

async fn run(args: Args) -> Result<(), Box<dyn Error>> {
    let options = Options::new().url(args.url).stream(args.stream).group(args.group);
    let pipeline = Pipeline::builder("redis")
        .producer(Redis::new(options))
        .process(async |message| Ok(message.data.body().to_vec()))
        .batcher(stage_examples::append_to(&args.out)?)
        .stop_on_signal()
        .start()
        .await?;
    println!("{} messages written", pipeline.join().await?.succeeded);
    Ok(())
}

#[tokio::main]
async fn main() -> ExitCode {
    stage_examples::report(run(Args::parse())).await
}
