//! Some sources end only when their messages are settled. A batch that waits for more input, or a
//! reader that waits for the end of its stream, would then wait for itself.

use super::running::Running;
use crate::{
    Stats,
    engine::{
        link::Alarm,
        node::Signal,
        room::{Interest, SharedRoom},
    },
};
use std::{future::poll_fn, sync::Arc, task::Poll, time::Duration};
use tokio::time::Instant;

/// A stream ends when its reader has waited twice this long for outputs that cannot come, and settled
/// none of those that it has.
const READER_WAIT: Duration = Duration::from_millis(50);

/// While no more input is expected, flushes the open batches whenever nothing is on its way to them.
/// It runs until it is cancelled.
pub(super) async fn flusher<T>(running: Arc<Running<T>>, rooms: Vec<Arc<dyn SharedRoom>>) {
    let (controls, config) = (running.controls(), running.config());
    let (watcher, mut alarm) = (config.batchers.len(), Alarm::default());
    // How many were unsettled when the wait for the reader began, and its end.
    let mut reader_wait = None::<(usize, Instant)>;
    poll_fn(|cx| {
        loop {
            let is_over = controls.input.poll_is_over(cx);
            // A message enters the next room before it leaves the last, so none is missed in this order.
            let load =
                |room: &Arc<dyn SharedRoom>| room.watch(cx, watcher, Interest::AnyChange, None);
            let has_arrived = is_over && rooms.iter().all(|room| load(room).on_their_way == 0);
            let unsettled = if has_arrived { controls.budget.unsettled() } else { 0 };
            if controls.input.take_flush_request() || unsettled > 0 {
                controls.signal(Signal::Flush);
            }

            let waits = config.streams && unsettled > 0 && controls.input.is_exhausted();
            reader_wait.take_if(|(before, _)| *before != unsettled || !waits);
            let until = waits.then(|| {
                reader_wait.get_or_insert_with(|| (unsettled, Instant::now() + READER_WAIT)).1
            });
            if !alarm.rings(cx, until) {
                return Poll::Pending;
            }
            let Stats { in_flight, in_parts, diagnosis, .. } = running.stats();
            if in_parts > 0 && in_parts == in_flight && !diagnosis.has_cases {
                controls.signal(Signal::EndStream);
            }
            reader_wait = None;
        }
    })
    .await
}
