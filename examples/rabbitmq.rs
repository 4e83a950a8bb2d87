//! Consumes a RabbitMQ queue into a file.

use clap::Parser;
use stage_broadway::Pipeline;
use stage_producers::rabbitmq::{Options, RabbitMq};
use std::{error::Error, mem, path::PathBuf, process::ExitCode};

/// Appends each message of a queue to a file, as a line, until SIGINT or SIGTERM.
#[derive(Parser)]
struct Args {
    /// The broker, as `amqp://user:password@host:5672/vhost`.
    #[arg(long)]
    url: String,
    /// A queue that exists.
    #[arg(long)]
    queue: String,
    /// The file to append to.
    #[arg(long)]
    out: PathBuf,
}

async fn run(args: Args) -> Result<(), Box<dyn Error>> {
    let pipeline = Pipeline::builder("rabbitmq")
        .producer(RabbitMq::new(Options::new().connection(args.url).queue(args.queue)))
        .process(async |message| Ok(mem::take(&mut message.data.body)))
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
