//! Consumes a Kafka topic into a file.

use clap::Parser;
use stage_broadway::Pipeline;
use stage_producers::kafka::{Kafka, Options};
use std::{error::Error, path::PathBuf, process::ExitCode};

/// Appends each payload of a topic to a file, as a line, until SIGINT or SIGTERM.
///
/// A tombstone has no payload, and so no line.
#[derive(Parser)]
struct Args {
    /// The brokers, as `host:port` with commas between them.
    #[arg(long)]
    brokers: String,
    /// A topic that exists.
    #[arg(long)]
    topic: String,
    /// The consumer group. A new one begins at the earliest record.
    #[arg(long)]
    group: String,
    /// The file to append to.
    #[arg(long)]
    out: PathBuf,
}

async fn run(args: Args) -> Result<(), Box<dyn Error>> {
    let options = Options::new().brokers(args.brokers).topic(args.topic).group(args.group);
    let pipeline = Pipeline::builder("kafka")
        .producer(Kafka::new(options))
        .process(async |message| {
            if message.data.payload().is_none() {
                message.skip_batch();
            }
            Ok(message.data.payload().unwrap_or_default().to_vec())
        })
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
