pub use crate::support::*;
pub use redis::cmd;
use redis::{AsyncConnectionConfig, Client, Cmd, FromRedisValue, Value};
pub use stage_core::{Action, Message, Status};
pub use stage_producers::redis::{Delivery, Options, Redis, Start, publisher};
use std::{collections::HashMap, ops::Range};

/// Names like these would break a script that they were written into.
pub const GROUP: &str = "the \"group\"'); error('%s\r\n";

/// The id, the consumer, the idle time and the deliveries of a pending entry.
pub type Pending = (String, String, u64, u32);

/// A stream of the test's own.
pub struct Stream {
    pub url: String,
    pub key: String,
}

impl Stream {
    pub fn at(url: String) -> Self {
        Self { url, key: format!("{} ]]'", unique()) }
    }

    pub async fn filled(numbers: Range<usize>) -> Self {
        let stream = Self::at(variable("STAGE_REDIS_URL"));
        stream.add(numbers).await;
        stream
    }

    pub fn options(&self) -> Options {
        Options::new().url(&self.url).stream(&self.key).group(GROUP).backoff_max(MS * 100)
    }

    pub async fn add(&self, numbers: Range<usize>) {
        let bodies = numbers.map(|number| number.to_string());
        let results = publisher(self.options()).unwrap().publish_many(bodies).await;
        results.into_iter().for_each(Result::unwrap);
    }

    pub async fn call<T: FromRedisValue>(&self, command: &Cmd) -> T {
        let config =
            AsyncConnectionConfig::new().set_response_timeout(None).set_connection_timeout(None);
        let client = Client::open(&*self.url).unwrap();
        let connection = client.get_multiplexed_async_connection_with_config(&config).await;
        command.query_async(&mut connection.unwrap()).await.unwrap()
    }

    /// Has a consumer of this name read entries, and never settle them.
    pub async fn abandon(&self, consumer: &str, count: usize) {
        let groups: Vec<Value> = self.call(cmd("XINFO").arg("GROUPS").arg(&self.key)).await;
        if groups.is_empty() {
            self.call::<()>(cmd("XGROUP").arg(&["CREATE", &self.key, GROUP, "0"])).await;
        }
        let mut read = cmd("XREADGROUP");
        read.arg(&["GROUP", GROUP, consumer, "COUNT"]).arg(count);
        self.call(read.arg(&["STREAMS", &self.key, ">"])).await
    }

    pub async fn pending(&self) -> Vec<Pending> {
        self.call(cmd("XPENDING").arg(&[&self.key, GROUP, "-", "+", "100000"])).await
    }

    pub async fn consumers(&self) -> usize {
        self.call::<Vec<Value>>(cmd("XINFO").arg(&["CONSUMERS", &self.key, GROUP])).await.len()
    }

    /// The fields of each entry under this key.
    pub async fn entries(&self, key: &str) -> Vec<HashMap<String, String>> {
        let entries: Vec<(String, _)> = self.call(cmd("XRANGE").arg(&[key, "-", "+"])).await;
        entries.into_iter().map(|entry| entry.1).collect()
    }
}

pub fn number(message: &Message<Delivery>) -> usize {
    str::from_utf8(message.data.body()).unwrap().parse().unwrap()
}

pub fn numbers(messages: &[Message<Delivery>]) -> Vec<usize> {
    messages.iter().map(number).collect()
}
