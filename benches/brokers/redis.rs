//! Draining and filling a stream of entries of 100 bytes. The time includes connecting.

use crate::{drain, publish, publish_bare, variable};
use redis::{
    AsyncConnectionConfig, Client, Cmd, FromRedisValue, IntoConnectionInfo, Value,
    aio::MultiplexedConnection, cmd, io::tcp::TcpSettings,
};
use stage_benches::race::{Contender, Workload, timed};
use stage_producers::redis::{Options, Redis, publisher};
use std::{hint::black_box, time::Duration};

const GROUP: &str = "bench";

fn stream() -> String {
    format!("stage-bench-{}", std::process::id())
}

fn options() -> Options {
    Options::new().url(variable("STAGE_REDIS_URL")).stream(stream()).group(GROUP)
}

async fn connect() -> MultiplexedConnection {
    let info = variable("STAGE_REDIS_URL").into_connection_info().unwrap();
    let client = Client::open(info.set_tcp_settings(TcpSettings::default().set_nodelay(true)));
    let config = AsyncConnectionConfig::new().set_response_timeout(None);
    client.unwrap().get_multiplexed_async_connection_with_config(&config).await.unwrap()
}

async fn call<T: FromRedisValue>(command: &Cmd) -> T {
    command.query_async(&mut connect().await).await.unwrap()
}

/// Fills the stream, and counts as arrived only what `consume` has also acknowledged.
async fn draining(events: u64, consume: impl Future<Output = u64>) -> (u64, Duration) {
    let bodies = (0..events).map(|_| vec![b'x'; 100]);
    publisher(options()).unwrap().publish_many(bodies).await.into_iter().for_each(Result::unwrap);
    call::<()>(cmd("XGROUP").arg("CREATE").arg(stream()).arg(GROUP).arg(0)).await;
    let (count, took) = timed(consume).await;
    let (pending, ..): (u64, Value, Value, Value) =
        call(cmd("XPENDING").arg(stream()).arg(GROUP)).await;
    call::<()>(cmd("DEL").arg(stream())).await;
    (count - pending, took)
}

async fn stage(events: u64) -> u64 {
    drain(Redis::new(options()), events, |_| true).await.shutdown().await.unwrap().succeeded
}

/// It takes the replies apart by hand, which is quicker than the client's conversions.
async fn read_and_ack(events: u64) -> u64 {
    let (mut connection, stream, mut count) = (connect().await, stream(), 0);
    let mut read = cmd("XREADGROUP");
    read.arg(&["GROUP", GROUP, "bare", "COUNT", "100", "STREAMS", &stream, ">"]);
    while count < events {
        let reply = connection.send_packed_command(&read).await.unwrap();
        let mut ack = cmd("XACK");
        ack.arg(&stream).arg(GROUP);
        let entries = &reply.as_sequence().unwrap()[0].as_sequence().unwrap()[1];
        for entry in entries.as_sequence().unwrap() {
            let Some([Value::BulkString(id), fields]) = entry.as_sequence() else {
                panic!("{entry:?} is no entry");
            };
            black_box(fields);
            ack.arg(id);
        }
        count += ack.query_async::<u64>(&mut connection).await.unwrap();
    }
    count
}

pub fn drained() -> Workload {
    let contenders = vec![
        Contender::self_timed("stage", |events| draining(events, stage(events))),
        Contender::self_timed("redis", |events| draining(events, read_and_ack(events))).target(1.0),
    ];
    Workload { name: "redis", events: Some(200_000), contenders }
}

/// Counts as arrived only what is confirmed and in the stream.
async fn filling(fill: impl Future<Output = u64>) -> (u64, Duration) {
    let (confirmed, took) = timed(fill).await;
    assert_eq!(call::<u64>(cmd("XLEN").arg(stream())).await, confirmed);
    call::<()>(cmd("DEL").arg(stream())).await;
    (confirmed, took)
}

async fn add_each(events: u64) -> u64 {
    let (connection, stream) = (&connect().await, &stream());
    let send = |_| async move {
        let mut add = cmd("XADD");
        add.arg(stream).arg("*").arg("body").arg(&[b'x'; 100][..]);
        add.exec_async(&mut connection.clone()).await.unwrap();
    };
    publish_bare(events, send).await
}

pub fn published() -> Workload {
    let stage = |events| filling(publish(publisher(options()).unwrap(), events));
    let contenders = vec![
        Contender::self_timed("stage", stage),
        Contender::self_timed("redis", |events| filling(add_each(events))).target(0.9),
    ];
    Workload { name: "publish-redis", events: Some(100_000), contenders }
}
