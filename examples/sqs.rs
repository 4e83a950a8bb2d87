//! Consumes an SQS queue into a file.

use clap::Parser;
use stage_broadway::Pipeline;
use stage_producers::sqs::{Options, Sqs};
use std::{error::Error, mem, path::PathBuf, process::ExitCode, time::Duration};

/// Appends each message of a queue to a file, as a line, until SIGINT or SIGTERM. The region and
/// the credentials come from the standard AWS environment.
#[derive(Parser)]
struct Args {
    /// A queue that exists.
    #[arg(long)]
    queue_url: String,
    /// The file to append to.
    #[arg(long)]
    out: PathBuf,
}

async fn run(args: Args) -> Result<(), Box<dyn Error>> {
    // A stop waits for the poll under way, and nobody at a terminal wants to wait 20 s.
    let options = Options::new().queue(args.queue_url).wait_time(Duration::from_secs(5));
    let pipeline = Pipeline::builder("sqs")
        .producer(Sqs::new(options))
        .process(async |message| Ok(mem::take(&mut message.data.body).into_bytes()))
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
