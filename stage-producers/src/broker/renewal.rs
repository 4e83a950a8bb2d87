use futures::{StreamExt, stream::FuturesUnordered};
use stage_core::{Backoff, Failure};
use std::time::Duration;
use tokio::time::{Instant, sleep_until};

const BETWEEN_TRIES: Backoff =
    Backoff::exponential(Duration::from_millis(100), Duration::from_secs(30));

/// The times of a lease on a message.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Term {
    /// How long each renewal is for.
    pub(crate) length: Duration,
    pub(crate) expiry: Instant,
    /// A lease that reaches this is not renewed again.
    pub(crate) limit: Instant,
}

/// Why a lease has ended.
#[derive(Debug)]
pub(crate) enum Lapse {
    /// A renewal has failed permanently.
    Refused(Failure),
    /// No renewal got through in time.
    Expired,
    /// It has run to its limit.
    Limit,
}

/// Renews a lease at half of each term, until it lapses. `request` gives the new expiry.
///
/// A request that fails is repeated for as long as the lease lasts. One that is slow to answer gets
/// a second beside it, because its own timeout may come after the expiry. Requests that are no
/// longer needed are dropped.
pub(crate) async fn renew<Fut>(term: Term, mut request: impl FnMut() -> Fut) -> Lapse
where
    Fut: Future<Output = Result<Instant, Failure>>,
{
    let Term { length, mut expiry, limit } = term;
    let mut requests = FuturesUnordered::<Fut>::new();
    let (mut due, mut failures) = (expiry - length / 2, 0);
    while expiry < limit {
        tokio::select! {
            biased;
            Some(result) = requests.next() => match result {
                Ok(renewed) => {
                    expiry = expiry.max(renewed);
                    (due, failures) = (expiry - length / 2, 0);
                    requests.clear();
                }
                Err(failure) if failure.is_permanent() => return Lapse::Refused(failure),
                Err(_) => {
                    failures += 1;
                    due = due.min(next_try(failures, expiry));
                }
            },
            () = sleep_until(expiry) => return Lapse::Expired,
            () = sleep_until(due) => {
                requests.push(request());
                due = Instant::now() + length / 4;
            }
        }
    }
    sleep_until(expiry).await;
    Lapse::Limit
}

/// The waits grow, and shrink again as the expiry comes near.
fn next_try(failures: u32, expiry: Instant) -> Instant {
    let now = Instant::now();
    let longest = ((expiry - now) / 2).max(BETWEEN_TRIES.min_delay());
    now + BETWEEN_TRIES.delay(failures).unwrap_or_default().min(longest)
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::{cell::Cell, future::pending};

    /// The model is a server with one outage, in which requests fail or get no answer.
    #[tokio::test(start_paused = true)]
    async fn a_lease_outlasts_any_outage_that_ends_in_time_and_never_the_servers_own() {
        let millis = Duration::from_millis;
        for seed in 0..500 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (began, silent) = (Instant::now(), random.bool());
            let length = millis(random.u64(1..120) * 1000);
            let term = Term { length, expiry: began + length, limit: began + length * 10 };
            let from = began + length.mul_f64(random.f64() * 5.0);
            let outage = from..from + length.mul_f64(random.f64());
            let expiry = &Cell::new(term.expiry);
            let lapse = renew(term, || {
                let (now, down) = (Instant::now(), outage.contains(&Instant::now()));
                assert!(now < expiry.get(), "seed {seed}");
                async move {
                    match (down, silent) {
                        (true, true) => pending().await,
                        (true, false) => Err("down".into()),
                        (false, _) => {
                            expiry.set(now + length);
                            Ok(now + length)
                        }
                    }
                }
            });
            let lapse = lapse.await;
            assert!((expiry.get()..expiry.get() + millis(2)).contains(&Instant::now()), "{seed}");
            let needed = if silent { length / 4 + millis(2) } else { millis(202) };
            match lapse {
                Lapse::Limit => assert!(expiry.get() >= term.limit, "seed {seed}"),
                Lapse::Expired => assert!(outage.end + needed > expiry.get(), "seed {seed}"),
                Lapse::Refused(failure) => panic!("seed {seed}: {failure}"),
            }
        }
    }
}
