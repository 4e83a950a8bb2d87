//! A queue on disk, and a worker that can be killed at any moment without losing a line.

use clap::Parser;
use futures::TryStreamExt;
use stage_broadway::Pipeline;
use stage_core::Demand;
use stage_producers::{Stdin, durable::DurableQueue, lines};
use std::{error::Error, path::PathBuf, process::ExitCode};

/// A queue of lines that survives a crash.
#[derive(Parser)]
enum Command {
    /// Enqueues the lines of standard input.
    Push { db: PathBuf },
    /// Appends each line to a file, and exits when none is left.
    Work {
        db: PathBuf,
        #[arg(long)]
        out: PathBuf,
    },
}

async fn push(db: PathBuf) -> Result<(), Box<dyn Error>> {
    let queue = DurableQueue::open(db).await?;
    let input = stage_core::producer(lines(Stdin)).start().await?;
    let (mut groups, mut pushed) = (input.stream(Demand::default())?.try_ready_chunks(1000), 0);
    while let Some(group) = groups.try_next().await? {
        let texts: Vec<_> =
            group.iter().map_while(|line| line.text().ok().map(String::from)).collect();
        let (count, stopped) = (texts.len(), |error: &dyn Error, pushed| {
            format!("{error}; {pushed} lines were pushed")
        });
        queue.push_many(texts).await.map_err(|error| stopped(&error, pushed))?;
        pushed += count;
        group
            .get(count)
            .map(|line| line.text())
            .transpose()
            .map_err(|error| stopped(&error, pushed))?;
    }
    queue.shutdown().await;
    println!("{pushed} lines pushed");
    Ok(())
}

async fn work(db: PathBuf, out: PathBuf) -> Result<(), Box<dyn Error>> {
    let queue = DurableQueue::<String>::open(db).await?;
    let pipeline = Pipeline::builder("work")
        .producer(queue.producer().until_empty())
        // A failure here is the output's fault, so stop. The line stays in the queue.
        .max_consecutive_failures(1)
        .process(async |message| Ok(message.data.item.clone().into_bytes()))
        .batcher(stage_examples::append_to(&out)?)
        .stop_on_signal()
        .start()
        .await?;
    let ended = pipeline.join().await;
    queue.shutdown().await;
    println!("{} lines written", ended?.succeeded);
    Ok(())
}

#[tokio::main]
async fn main() -> ExitCode {
    match Command::parse() {
        Command::Push { db } => stage_examples::report(push(db)).await,
        Command::Work { db, out } => stage_examples::report(work(db, out)).await,
    }
}
