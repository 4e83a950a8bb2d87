use super::status::Status;
use stage_core::{Backoff, Failure};
use std::time::Duration;
use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, sleep, timeout_at},
};

/// An entry is tried this often even if its deadline has passed.
const LEAST_TRIES: u32 = 5;
/// Not random, so that entries which fail together share their next request too.
const BETWEEN_TRIES: Backoff =
    Backoff::exponential(Duration::from_millis(100), Duration::from_secs(1));

/// The failure of a whole request, or else a result for each of its entries, in their order.
pub(crate) type Reply = Result<Vec<Result<(), Failure>>, Failure>;

/// When a request is sent.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub(crate) entries: usize,
    pub(crate) bytes: usize,
    /// How long its first entry waits for others.
    pub(crate) linger: Duration,
}

/// Gathers entries of one kind into full requests. Its task ends when it is dropped.
pub(crate) struct RequestBatcher<T>(mpsc::UnboundedSender<Entry<T>>);

struct Entry<T> {
    value: T,
    bytes: usize,
    done: oneshot::Sender<Result<(), Failure>>,
}

impl<T: Send + 'static> RequestBatcher<T> {
    /// Requests may overlap. How each ends is noted in `status`, under `kind`.
    pub(crate) fn start<Fut>(
        kind: &'static str,
        limits: Limits,
        status: Status,
        request: impl Fn(Vec<T>) -> Fut + Send + 'static,
    ) -> Self
    where
        Fut: Future<Output = Reply> + Send + 'static,
    {
        let (entries, mut waiting) = mpsc::unbounded_channel();
        tokio::spawn(async move {
            let mut left_over = None;
            while let Some(batch) = gather(&mut waiting, &mut left_over, limits).await {
                let (values, senders): (_, Vec<_>) =
                    batch.into_iter().map(|it| (it.value, it.done)).unzip();
                let (reply, status) = (request(values), status.clone());
                tokio::spawn(async move {
                    let reply = reply.await;
                    status.note(kind, reply.as_ref().err());
                    let results = reply.unwrap_or_else(|failure| vec![Err(failure); senders.len()]);
                    for (done, result) in senders.into_iter().zip(results) {
                        let _ = done.send(result);
                    }
                });
            }
        });
        Self(entries)
    }

    /// Sends an entry once. Cancelling this does not withdraw it.
    pub(crate) async fn send(&self, bytes: usize, value: T) -> Result<(), Failure> {
        let (done, result) = oneshot::channel();
        let _ = self.0.send(Entry { value, bytes, done });
        result.await.map_err(|_| "the runtime is shutting down")?
    }

    /// Sends an entry, and again after each transient failure until `deadline`. `value` is called
    /// for each try.
    pub(crate) async fn send_until(
        &self,
        deadline: Instant,
        bytes: usize,
        mut value: impl FnMut() -> T,
    ) -> Result<(), Failure> {
        let mut tries = 0;
        loop {
            tries += 1;
            let failure = match self.send(bytes, value()).await {
                Err(failure) if !failure.is_permanent() => failure,
                result => return result,
            };
            let delay = BETWEEN_TRIES.delay(tries).unwrap_or_default();
            if tries >= LEAST_TRIES && Instant::now() + delay > deadline {
                return Err(failure);
            }
            sleep(delay).await;
        }
    }
}

async fn gather<T>(
    waiting: &mut mpsc::UnboundedReceiver<Entry<T>>,
    left_over: &mut Option<Entry<T>>,
    limits: Limits,
) -> Option<Vec<Entry<T>>> {
    let first = match left_over.take() {
        Some(entry) => entry,
        None => waiting.recv().await?,
    };
    let deadline = Instant::now() + limits.linger;
    let (mut bytes, mut batch) = (first.bytes, vec![first]);
    while batch.len() < limits.entries
        && let Ok(Some(next)) = timeout_at(deadline, waiting.recv()).await
    {
        bytes += next.bytes;
        if bytes > limits.bytes {
            *left_over = Some(next);
            break;
        }
        batch.push(next);
    }
    Some(batch)
}
