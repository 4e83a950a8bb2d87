//! Advancing paused time leaves the wall clock behind, exactly as if that had stepped back.

use crate::durable_fixtures::*;
use stage_producers::durable::DurableQueue;
use std::{path::Path, time::Duration};
use tokio::time::advance;

const HOUR: Duration = Duration::from_hours(1);
const MINUTE: Duration = Duration::from_mins(1);

async fn assert_due_in(queue: &DurableQueue<u8>, wait: Duration) {
    advance(wait - MINUTE).await;
    assert_eq!(drain(queue).await, []);
    advance(2 * MINUTE).await;
    assert_eq!(drain(queue).await, [(1, 2)]);
}

async fn delayed_by(wait: Duration, path: &Path) -> DurableQueue<u8> {
    let queue = DurableQueue::open(path).await.unwrap();
    queue.push(1).await.unwrap();
    delay(&mut queue.pop().await.unwrap().unwrap(), wait).await;
    queue
}

#[tokio::test(start_paused = true)]
async fn a_wall_clock_that_steps_back_does_not_lengthen_a_delay() {
    let (_dir, path) = place();
    assert_due_in(&delayed_by(HOUR, &path).await, HOUR).await;
}

#[tokio::test(start_paused = true)]
async fn a_restart_after_a_step_back_keeps_the_time_that_has_passed() {
    let (_dir, path) = place();
    let queue = delayed_by(3 * HOUR, &path).await;
    advance(2 * HOUR).await;
    assert_eq!(drain(&queue).await, []);
    queue.shutdown().await;
    assert_due_in(&DurableQueue::open(&path).await.unwrap(), HOUR).await;
}

#[tokio::test(start_paused = true)]
async fn a_step_back_after_a_crash_does_not_strand_an_item() {
    let (_dir, path) = place();
    let _queue = delayed_by(HOUR, &path).await;
    let (_dir, path) = crash(&path);
    // As if it had been written with the wall clock a year ahead.
    let ahead = "UPDATE items SET due = due + 31536000000;
        UPDATE clock SET queue_time = queue_time + 31536000000, wall_time = wall_time + 31536000000";
    rusqlite::Connection::open(&path).unwrap().execute_batch(ahead).unwrap();
    assert_due_in(&DurableQueue::open(&path).await.unwrap(), HOUR).await;
}

#[tokio::test]
async fn one_pop_does_a_bounded_share_of_the_items_that_fall_due_together() {
    let (_dir, path) = place();
    let queue = DurableQueue::open(&path).await.unwrap();
    queue.push_many((0..20_000).collect()).await.unwrap();
    queue.shutdown().await;
    let db = || rusqlite::Connection::open(&path).unwrap();
    db().execute_batch("UPDATE items SET state = 'delayed', due = 1").unwrap();

    let queue = DurableQueue::<u32>::open(&path).await.unwrap();
    queue.pop().await.unwrap().unwrap().ack().await.unwrap();
    queue.shutdown().await;
    let untouched = "SELECT count(*) FROM items WHERE state = 'delayed'";
    assert!(db().query_row(untouched, [], |row| row.get::<_, i64>(0)).unwrap() > 18_000);

    let (queue, mut rest) = (DurableQueue::<u32>::open(&path).await.unwrap(), Vec::new());
    while rest.len() < 19_999 {
        queue.pop_many(&mut rest, usize::MAX).await.unwrap();
    }
    assert!(rest.iter().map(|message| message.data.item).eq(1..20_000));
}
