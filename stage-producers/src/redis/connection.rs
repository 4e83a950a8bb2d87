use super::{endpoint::Endpoint, error::Error};
use crate::broker::reconnect::Reconnect;
use parking_lot::Mutex;
use redis::{
    AsyncConnectionConfig, Cmd, Pipeline, RedisError, RedisResult, Value,
    aio::MultiplexedConnection,
};
use stage_core::{Backoff, Failure};
use std::{sync::Arc, time::Duration};
use tokio::time::{Instant, timeout};

/// A connection that is made when it is needed, and given up when it breaks or goes silent.
///
/// Its failures are permanent if the server has refused.
pub(super) struct Connection {
    endpoint: Endpoint,
    current: Reconnect<Open>,
}

struct Open {
    sender: MultiplexedConnection,
    /// By when the oldest request since the last reply must be answered. Its caller may be gone.
    reply_due: Mutex<Option<Instant>>,
}

impl Open {
    fn is_alive(&self) -> bool {
        self.reply_due.lock().is_none_or(|due| Instant::now() < due)
    }
}

impl Connection {
    pub(super) fn new(endpoint: Endpoint, backoff: Backoff) -> Self {
        Self { endpoint, current: Reconnect::new(backoff) }
    }

    pub(super) async fn call(&self, command: &Cmd) -> Result<Value, Failure> {
        self.call_blocking(command, Duration::ZERO).await
    }

    /// For a command that the server may hold back for as long as `block`.
    pub(super) async fn call_blocking(
        &self,
        command: &Cmd,
        block: Duration,
    ) -> Result<Value, Failure> {
        let connection = self.get().await?;
        let mut sender = connection.sender.clone();
        let reply = self.reply(&connection, block, sender.send_packed_command(command)).await?;
        self.check(&connection, reply).await
    }

    /// Sends the commands together, and gives a result for each.
    pub(super) async fn call_each(
        &self,
        commands: &Pipeline,
    ) -> Result<Vec<Result<(), Failure>>, Failure> {
        if commands.is_empty() {
            return Ok(Vec::new());
        }
        let connection = self.get().await?;
        let mut sender = connection.sender.clone();
        let request = sender.send_packed_commands(commands, 0, commands.len());
        let mut results = Vec::with_capacity(commands.len());
        for reply in self.reply(&connection, Duration::ZERO, request).await? {
            results.push(self.check(&connection, reply).await.map(drop));
        }
        Ok(results)
    }

    async fn get(&self) -> Result<Arc<Open>, Failure> {
        let connect = Box::pin(async {
            let config = AsyncConnectionConfig::new()
                .set_connection_timeout(Some(self.endpoint.timeout))
                .set_response_timeout(None);
            let client = &self.endpoint.client;
            let connected = client.get_multiplexed_async_connection_with_config(&config).await;
            let sender = connected.map_err(|error| self.failure(&error))?;
            Ok(Open { sender, reply_due: Mutex::default() })
        });
        self.current.get(Open::is_alive, connect).await.map_err(Error::classify)
    }

    async fn reply<T>(
        &self,
        connection: &Arc<Open>,
        block: Duration,
        request: impl Future<Output = RedisResult<T>>,
    ) -> Result<T, Failure> {
        let (limit, address) = (self.endpoint.timeout, self.endpoint.address());
        if let Some(due) = Instant::now().checked_add(limit + block) {
            connection.reply_due.lock().get_or_insert(due);
        }
        let failure = match timeout(limit + block, request).await {
            Ok(Ok(reply)) => {
                *connection.reply_due.lock() = None;
                return Ok(reply);
            }
            Ok(Err(error)) => self.failure(&error),
            Err(_) => format!("Redis at {address} has not answered within {limit:?}").into(),
        };
        self.current.discard(connection).await;
        Err(failure)
    }

    async fn check(&self, connection: &Arc<Open>, reply: Value) -> Result<Value, Failure> {
        let Value::ServerError(error) = reply else { return Ok(reply) };
        // After a failover, the same name leads to the new primary.
        if ["READONLY", "MASTERDOWN", "NOAUTH"].contains(&error.code()) {
            self.current.discard(connection).await;
        }
        Err(self.failure(&error.into()))
    }

    fn failure(&self, error: &RedisError) -> Failure {
        Error::classify(Error::new(self.endpoint.address(), error))
    }
}
