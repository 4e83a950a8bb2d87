use super::{ConsumerProbe, PATIENCE, SILENCE};
use crate::{Ending, Failure, Producer};
use std::time::Duration;
use tokio::time::timeout;

/// The asks that a producer is tried with, in turn.
const ASKS: [usize; 5] = [1, 2, 7, 1, 30];

/// A stop must take less than this.
const PROMPT: Duration = Duration::from_secs(1);

/// Runs `producer` through the protocol, and gives its first `expected` events.
///
/// It asks in uneven amounts, changes the subscriber midway, pauses and resumes, and stops the
/// producer while demand is unmet. Events beyond `expected` are dropped, which requeues messages.
/// It fails, saying why, if the producer
///
/// - fails or panics in any callback;
/// - ends, or is silent for 5 s, before `expected` events;
/// - takes more than a second to stop.
pub async fn check_producer<P: Producer>(
    producer: P,
    expected: usize,
) -> Result<Vec<P::Event>, Failure> {
    let stage = crate::producer(producer).shutdown_timeout(PATIENCE).start().await?;
    let mut probe = ConsumerProbe::new(&stage);
    let mut events = Vec::new();
    for (round, ask) in ASKS.into_iter().cycle().enumerate() {
        let target = expected.min(events.len() + ask);
        if target == events.len() {
            break;
        }
        if round == 1 {
            probe = ConsumerProbe::new(&stage);
        } else if round == 2 {
            stage.pause();
            tokio::time::sleep(SILENCE).await;
            stage.resume();
        }
        probe.ask(target - events.len());
        while events.len() < target {
            let got = events.len();
            match probe.receive(usize::MAX, PATIENCE).await {
                Ok(more) if more.is_empty() => {
                    return Err(format!("it stalled after {got} of {expected} events").into());
                }
                Ok(more) => events.extend(more),
                Err(Ending::Failed(error)) => return Err(error.into()),
                Err(_) => return Err(format!("it ended after {got} of {expected} events").into()),
            }
        }
    }

    probe.ask(1);
    let _ = probe.receive(1, SILENCE).await;
    stage.stop();
    probe.ask(usize::MAX);
    let ended = async { while probe.receive(usize::MAX, PATIENCE).await.is_ok() {} };
    if timeout(PROMPT, ended).await.is_err() {
        return Err("it held up a stop; wrap its wait in `Emitter::until_stopped`".into());
    }
    // The producer may wait in `terminate` for the messages that the caller is about to get.
    if let Ok(result) = timeout(PROMPT, stage.join()).await {
        result?;
    }
    Ok(events)
}
