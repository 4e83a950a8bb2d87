//! The task that ends a solo which has stopped paying, within two ticks.

use super::{pace::SLOWDOWN, shared::Shared, state::State};
use std::{
    sync::Arc,
    time::{Duration, Instant},
};

const TICK: Duration = Duration::from_millis(1);

/// Slower than this per message, over all its steps, a pipeline gains from more cores.
const WORTHWHILE: Duration = Duration::from_nanos(300 * SLOWDOWN as u64);

pub(super) async fn run<T, U>(shared: Arc<Shared<T, U>>) {
    let soloist = |state: &mut State<T, U>| Some((state.crew.soloist?, state.crew.started));
    loop {
        let (worker, started) = shared.until(|state| &mut state.bells.lookout, soloist).await;
        let since = Instant::now();
        let over = |state: &mut State<T, U>| (state.crew.soloist != Some(worker)).then_some(());
        let over = shared.until(|state| &mut state.bells.lookout, over);
        if tokio::time::timeout(TICK, over).await.is_ok() {
            continue;
        }
        let expected = (since.elapsed().as_nanos() / WORTHWHILE.as_nanos()) as u64;
        let kept_up = shared.update(|state| {
            let kept_up = state.crew.started - started >= expected;
            state.judge_solo(worker, kept_up);
            kept_up
        });
        if !kept_up {
            // Chores that were woken may be queued behind one that blocks the soloist's thread.
            shared.control.chores.wake_all();
        }
    }
}
