use crate::pace::Pace;
use stage_core::{Backoff, Failure};
use std::sync::Arc;
use tokio::sync::Mutex;

/// A connection that is made when it is needed, and made again when it has broken.
pub(crate) struct Reconnect<C> {
    state: Mutex<State<C>>,
    backoff: Backoff,
}

struct State<C> {
    /// The connection, or why the last try has failed.
    last: Option<Result<Arc<C>, Failure>>,
    pace: Pace,
}

impl<C> Reconnect<C> {
    /// A back-off of the kind `Stop` tries again at each call.
    pub(crate) fn new(backoff: Backoff) -> Self {
        Self { state: Mutex::new(State { last: None, pace: Pace::default() }), backoff }
    }

    /// Gives the connection if it `is_alive`, or else a new one. Callers share one try. During the
    /// back-off after a failed try, they get its failure at once, with the time that is left.
    pub(crate) async fn get(
        &self,
        is_alive: impl FnOnce(&C) -> bool,
        connect: impl Future<Output = Result<C, Failure>>,
    ) -> Result<Arc<C>, Failure> {
        let State { last, pace } = &mut *self.state.lock().await;
        match (&*last, pace.rest_left()) {
            (Some(Ok(connection)), _) if is_alive(connection) => return Ok(connection.clone()),
            (Some(Err(failure)), rest) if !rest.is_zero() => {
                return Err(Failure::retry_after(failure.clone(), rest));
            }
            _ => *last = None,
        }
        // A refused login is no fault of whatever was to be sent.
        let connected = connect.await.map(Arc::new).map_err(Failure::transient);
        if connected.is_ok() {
            pace.note_success()
        } else {
            _ = pace.back_off(&self.backoff)
        }
        last.insert(connected).clone()
    }

    /// Gives up a connection that looks alive but does not answer.
    pub(crate) async fn discard(&self, connection: &Arc<C>) {
        let last = &mut self.state.lock().await.last;
        last.take_if(|last| last.as_ref().is_ok_and(|it| Arc::ptr_eq(it, connection)));
    }
}
