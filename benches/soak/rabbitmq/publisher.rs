use super::QUEUE;
use crate::{PER_SECOND, SECOND};
use futures::future::try_join_all;
use lapin::{BasicProperties, Channel, Connection, options::QueueDeclareOptions};
use tokio::time::{Instant, sleep, timeout};

const GROUP: usize = 200;

pub async fn connect(url: &str) -> lapin::Result<Channel> {
    let channel = Connection::connect(url, Default::default()).await?.create_channel().await?;
    let durable = QueueDeclareOptions { durable: true, ..Default::default() };
    channel.queue_declare(QUEUE.into(), durable, Default::default()).await?;
    channel.confirm_select(Default::default()).await?;
    Ok(channel)
}

async fn publish(channel: &Channel, id: usize) -> lapin::Result<bool> {
    let (body, persistent) = (id.to_string(), BasicProperties::default().with_delivery_mode(2));
    let sent = channel.basic_publish(
        "".into(),
        QUEUE.into(),
        Default::default(),
        body.as_bytes(),
        persistent,
    );
    Ok(sent.await?.await?.is_ack())
}

/// Publishes ids from 0 up, each until the broker has confirmed it. Gives how many it has
/// confirmed.
pub async fn run(url: &str, seconds: u32, end: Instant) -> usize {
    let (mut confirmed, mut channel) = (0, None);
    while Instant::now() < end && confirmed < (seconds * PER_SECOND) as usize {
        let pace = sleep(SECOND * GROUP as u32 / PER_SECOND);
        if let Some(open) = &channel {
            let group = try_join_all((confirmed..confirmed + GROUP).map(|id| publish(open, id)));
            match timeout(SECOND * 10, group).await {
                Ok(Ok(acks)) if !acks.contains(&false) => confirmed += GROUP,
                _ => channel = None,
            }
        } else {
            channel = connect(url).await.ok();
        }
        pace.await;
    }
    confirmed
}
