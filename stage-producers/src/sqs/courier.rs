use super::{
    api::{Api, BATCH, BATCH_BYTES, Reply},
    trouble::Trouble,
};
use stage_core::{Backoff, Failure};
use std::time::Duration;
use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, sleep, timeout_at},
};

const TRIES: u32 = 5;
const BETWEEN_TRIES: Backoff =
    Backoff::random_exponential(Duration::from_millis(100), Duration::from_secs(1));

/// Gathers entries of one kind into full requests. Its task ends with the last clone.
#[derive(Clone)]
pub(super) struct Courier<T>(mpsc::UnboundedSender<Errand<T>>);

struct Errand<T> {
    entry: T,
    bytes: usize,
    done: oneshot::Sender<Result<(), Failure>>,
}

impl<T: Send + 'static> Courier<T> {
    pub(super) fn start<Fut>(
        kind: &'static str,
        request: fn(Api, Vec<T>) -> Fut,
        api: Api,
        linger: Duration,
        trouble: Trouble,
    ) -> Self
    where
        Fut: Future<Output = Result<Reply, Failure>> + Send + 'static,
    {
        let (errands, mut waiting) = mpsc::unbounded_channel();
        tokio::spawn(async move {
            let mut left_over = None;
            while let Some(batch) = gather(&mut waiting, &mut left_over, linger).await {
                let (entries, senders): (_, Vec<_>) =
                    batch.into_iter().map(|it| (it.entry, it.done)).unzip();
                let (reply, trouble) = (request(api.clone(), entries), trouble.clone());
                tokio::spawn(async move {
                    let reply = reply.await;
                    trouble.note(kind, reply.as_ref().err());
                    for (position, done) in senders.into_iter().enumerate() {
                        let result = reply.as_ref().map_err(Failure::clone);
                        let _ =
                            done.send(result.and_then(|reply| result_of(kind, position, reply)));
                    }
                });
            }
        });
        Self(errands)
    }

    /// Sends an entry, and again while the fault is the server's. `entry` is made anew each time.
    pub(super) async fn send(&self, bytes: usize, entry: impl Fn() -> T) -> Result<(), Failure> {
        let mut tries = 0;
        loop {
            tries += 1;
            let (done, result) = oneshot::channel();
            let _ = self.0.send(Errand { entry: entry(), bytes, done });
            match result.await.map_err(|_| "the runtime is shutting down")? {
                Err(failure) if !failure.is_permanent() && tries < TRIES => {
                    sleep(BETWEEN_TRIES.delay(tries).unwrap_or_default()).await;
                }
                result => return result,
            }
        }
    }
}

async fn gather<T>(
    waiting: &mut mpsc::UnboundedReceiver<Errand<T>>,
    left_over: &mut Option<Errand<T>>,
    linger: Duration,
) -> Option<Vec<Errand<T>>> {
    let first = match left_over.take() {
        Some(errand) => errand,
        None => waiting.recv().await?,
    };
    let (mut bytes, mut batch, deadline) = (first.bytes, vec![first], Instant::now() + linger);
    while batch.len() < BATCH
        && let Ok(Some(next)) = timeout_at(deadline, waiting.recv()).await
    {
        bytes += next.bytes;
        if bytes > BATCH_BYTES {
            *left_over = Some(next);
            break;
        }
        batch.push(next);
    }
    Some(batch)
}

/// A reply with status 200 can still list failed entries.
fn result_of(kind: &str, position: usize, (done, failed): &Reply) -> Result<(), Failure> {
    let id = position.to_string();
    match failed.iter().find(|entry| entry.id == id) {
        Some(entry) => {
            let text = format!(
                "SQS failed to {kind}: {}: {}",
                entry.code,
                entry.message().unwrap_or("no reason given")
            );
            Err(if entry.sender_fault { Failure::permanent(text) } else { text.into() })
        }
        None if done.contains(&id) => Ok(()),
        None => Err(format!("SQS did not say whether it could {kind}").into()),
    }
}
