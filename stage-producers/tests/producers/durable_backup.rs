use crate::durable_fixtures::*;
use futures::FutureExt;
use stage_producers::durable::{DurableErrorKind, DurableQueue};
use std::fs;

#[tokio::test]
async fn a_backup_is_one_file_with_the_items_in_every_state() {
    let ((_dir, path), (copy_dir, copy)) = (place(), place());
    let queue = DurableQueue::open(&path).await.unwrap();
    queue.push_many(vec![1, 2, 3, 4, 5]).await.unwrap();
    let mut out = pop_many(&queue, 4).await;
    out[0].ack().await.unwrap();
    out[1].fail(stage_core::Failure::permanent("no")).await.unwrap();
    delay(&mut out[2], std::time::Duration::from_hours(1)).await;
    queue.backup(&copy).await.unwrap();
    queue.push(6).await.unwrap();

    assert_eq!(fs::read_dir(&copy_dir).unwrap().count(), 1);
    let copy = DurableQueue::<u8>::open(&copy).await.unwrap();
    assert_eq!((drain(&copy).await, copy.len()), (vec![(4, 2), (5, 1)], 1));
    assert_eq!(copy.set_aside(0, 9).await.unwrap()[0].item, Some(2));
}

#[tokio::test]
async fn a_backup_of_a_busy_queue_is_of_one_moment() {
    let ((_dir, path), (_copy_dir, copy)) = (place(), place());
    let queue = DurableQueue::open(&path).await.unwrap();
    let item = |n: u32| (n, "x".repeat(100_000));
    queue.push_many((0..100).map(item).collect()).await.unwrap();
    let (mut backup, mut pushed) = (Box::pin(queue.backup(&copy)), 100);
    while (&mut backup).now_or_never().map(Result::unwrap).is_none() {
        queue.push(item(pushed)).await.unwrap();
        queue.pop().await.unwrap().unwrap().ack().await.unwrap();
        pushed += 1;
    }
    let items = drain(&DurableQueue::<(u32, String)>::open(&copy).await.unwrap()).await;
    let first = items[0].0.0;
    assert!((100..=101).contains(&items.len()));
    assert!(items.into_iter().zip(first..).all(|((got, _), n)| got == item(n)));
}

#[tokio::test]
async fn a_backup_replaces_nothing_and_leaves_nothing_if_it_fails() {
    let ((_dir, path), (copy_dir, copy)) = (place(), place());
    let queue = DurableQueue::open(&path).await.unwrap();
    queue.push(1).await.unwrap();
    fs::write(log_of(&copy), "an old log").unwrap();
    for taken in [&path, &log_of(&path), &copy] {
        assert_eq!(queue.backup(taken).await.unwrap_err().kind(), DurableErrorKind::Setting);
    }
    let error = queue.backup(copy.join("queue.db")).await.unwrap_err();
    assert!(error.to_string().contains("folder does not exist"), "{error}");
    assert_eq!(fs::read_dir(&copy_dir).unwrap().count(), 1);
    assert_eq!(drain(&queue).await, [(1, 1)]);
    queue.shutdown().await;
    assert_eq!(queue.backup(&copy).await.unwrap_err().kind(), DurableErrorKind::Closed);
}
