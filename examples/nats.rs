//! Consumes a NATS JetStream stream into a file.

use clap::Parser;
use stage_broadway::Pipeline;
use stage_producers::nats::{Nats, Options};
use std::{error::Error, path::PathBuf, process::ExitCode};

/// Appends each message of a stream to a file, as a line, until SIGINT or SIGTERM.
#[derive(Parser)]
struct Args {
    /// The server, such as `nats://localhost:4222`.
    #[arg(long)]
    url: String,
    /// A stream that exists.
    #[arg(long)]
    stream: String,
    /// A durable pull consumer. If it is missing, it is created and begins at the oldest message.
    #[arg(long)]
    consumer: String,
    /// The file to append to.
    #[arg(long)]
    out: PathBuf,
}

async fn run(args: Args) -> Result<(), Box<dyn Error>> {
    let options = Options::new().url(args.url).stream(args.stream).consumer(args.consumer);
    let pipeline = Pipeline::builder("nats")
        .producer(Nats::new(options.create(true)))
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
