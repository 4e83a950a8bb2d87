use crate::durable_fixtures::*;
use stage_broadway::Pipeline;
use stage_core::Action;
use stage_producers::durable::{DurableErrorKind, DurableQueue};
use std::{fs, path::Path, time::Duration};

type Queue = DurableQueue<(u64, String)>;

/// Long enough for the delayed items to pile up. The outcome does not depend on it.
const DELAY: Duration = Duration::from_millis(300);

/// Pushes items of `size` bytes until one is refused, and says how many were stored.
async fn fill(queue: &Queue, size: usize) -> u64 {
    let mut pushed = 0;
    for group in [1000, 30, 1].into_iter().filter(|&group| group == 1 || size < 10_000) {
        let items = |first| (first..first + group).map(|n| (n, "x".repeat(size))).collect();
        let error = loop {
            match queue.push_many(items(pushed)).await {
                Ok(()) => pushed += group,
                Err(error) => break error,
            }
        };
        assert_eq!(error.error().kind(), DurableErrorKind::Storage);
        assert!(error.to_string().contains("free"), "{error}");
    }
    assert!(pushed > 0 && queue.len() as u64 == pushed);
    pushed
}

/// Delays every item once, which makes each of them larger, and then acks it.
async fn delay_and_drain(queue: &Queue, count: u64) {
    let pipeline = Pipeline::builder("drain")
        .producer(queue.producer().until_empty().on_failure(Action::RequeueAfter(DELAY)))
        .concurrency(100)
        .process(async |message| match message.data.receive_count {
            1 => Err("later".into()),
            _ => Ok(()),
        });
    let report = unless_it_hangs(pipeline.start().await.unwrap().join()).await.unwrap();
    assert_eq!((report.succeeded, report.failed, queue.len()), (count, count, 0));
}

/// `crowd` runs whenever another program could take the space that is free.
async fn fill_and_drain(path: &Path, crowd: impl Fn(), make_way: impl Fn()) {
    for (size, reopen) in [(0, false), (270, true), (3000, false), (400_000, true)] {
        let mut queue = Queue::open(path).await.unwrap();
        let count = fill(&queue, size).await;
        crowd();
        if reopen {
            queue.shutdown().await;
            crowd();
            queue = Queue::open(path).await.unwrap();
        }
        delay_and_drain(&queue, count).await;
        make_way();
        queue.push((0, "x".repeat(size))).await.expect("there is room again");
        assert_eq!(drain(&queue).await.len(), 1);
        queue.shutdown().await;
    }
}

/// The shell counts in blocks of 512 or 1024 bytes.
#[cfg(unix)]
#[tokio::test]
async fn a_queue_at_the_file_size_limit_refuses_pushes_and_can_be_drained() {
    if in_child(r#"trap '' XFSZ; ulimit -f 2000; exec "$0" "$@""#) {
        fill_and_drain(&place().1, || (), || ()).await;
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
#[ignore = "needs the right to mount a tmpfs in a user namespace"]
async fn a_queue_on_a_full_disk_refuses_pushes_and_can_be_drained() {
    use std::io::Write;
    let dir = tempfile::tempdir().unwrap();
    let script = r#"exec unshare -Urm sh -c 'mount -t tmpfs -o size=3m tmpfs "$TMPDIR" &&
        exec "$0" "$@"' "$0" "$@""#;
    if in_child_with(script, |child| _ = child.env("TMPDIR", dir.path())) {
        let (path, other) = (dir.path().join("queue.db"), dir.path().join("other"));
        fill_and_drain(&path, || (), || ()).await;
        let crowd = || {
            let mut file = fs::File::options().create(true).append(true).open(&other).unwrap();
            while file.write_all(&[1; 4096]).is_ok() {}
        };
        fill_and_drain(&path, crowd, || fs::remove_file(&other).unwrap()).await;
    }
}

#[tokio::test]
async fn the_reserve_is_kept_for_as_long_as_there_are_items() {
    let (dir, path) = place();
    let reserve = || path.with_extension("db-stage-reserve").metadata().unwrap().len();
    let queue = DurableQueue::open(&path).await.unwrap();
    queue.push("x".repeat(1_000_000)).await.unwrap();
    queue.shutdown().await;
    assert!(reserve() > 3_000_000, "room for the item's new copies, in the log and in the file");
    let queue = DurableQueue::<String>::open(&path).await.unwrap();
    drain(&queue).await;
    queue.shutdown().await;
    assert_eq!(fs::read_dir(&dir).unwrap().count(), 1);
}

#[cfg(unix)]
#[tokio::test]
async fn the_reserve_is_open_to_the_same_users_as_the_queue() {
    use std::os::unix::fs::PermissionsExt;
    let (_dir, path) = place();
    fs::File::create(&path).unwrap().set_permissions(PermissionsExt::from_mode(0o660)).unwrap();
    let _queue = Queue::open(&path).await.unwrap();
    let reserve = path.with_extension("db-stage-reserve").metadata().unwrap();
    assert_eq!(reserve.permissions().mode() & 0o777, 0o660);
}

fn size_of_folder(path: &Path) -> u64 {
    let files = fs::read_dir(path.parent().unwrap()).unwrap();
    files.map(|file| file.unwrap().metadata().unwrap().len()).sum()
}

/// Pushes 24 MB, acks all but the last `left` items, and gives the size of the files while open.
async fn size_after_backlog(path: &Path, left: u64) -> u64 {
    let (queue, item) = (Queue::open(path).await.unwrap(), |n| (n, "x".repeat(100_000)));
    queue.push_many((0..240).map(item).collect()).await.unwrap();
    assert!(size_of_folder(path) > 24_000_000);
    while queue.len() as u64 > left {
        queue.pop().await.unwrap().unwrap().ack().await.unwrap();
    }
    // The file shrinks by a step after each call.
    for _ in 0..50 {
        queue.set_aside(0, 0).await.unwrap();
    }
    let size = size_of_folder(path);
    let (_dir, copy) = crash(path);
    let kept = drain(&Queue::open(copy).await.unwrap()).await;
    assert!(kept.into_iter().map(|(item, _)| item).eq((240 - left..240).map(item)));
    size
}

#[tokio::test]
async fn the_files_shrink_after_a_backlog() {
    assert!(size_after_backlog(&place().1, 0).await < 4_000_000);
    assert!(size_after_backlog(&place().1, 50).await < 10_000_000);
}

#[tokio::test]
async fn a_file_from_before_files_could_shrink_shrinks_too() {
    let (_dir, path) = place();
    fs::write(&path, include_bytes!("../data/queue-v1.db")).unwrap();
    rusqlite::Connection::open(&path).unwrap().execute_batch("DELETE FROM items").unwrap();
    assert!(size_after_backlog(&path, 50).await < 10_000_000);
}

#[tokio::test]
async fn an_old_file_too_large_to_rewrite_shrinks_once_it_holds_little() {
    let (_dir, path) = place();
    fs::write(&path, include_bytes!("../data/queue-v1.db")).unwrap();
    let fill = "WITH ids (id) AS (SELECT 10 UNION SELECT id + 1 FROM ids WHERE id < 19)
        INSERT INTO items (id, state, payload) SELECT id, 'aside', zeroblob(1e7) FROM ids";
    rusqlite::Connection::open(&path).unwrap().execute_batch(fill).unwrap();
    let queue = Queue::open(&path).await.unwrap();
    for id in 10..20 {
        assert!(queue.remove(id).await.unwrap());
    }
    queue.shutdown().await;
    assert!(size_of_folder(&path) < 1_000_000);
}

#[tokio::test]
async fn ids_are_not_reused_after_the_file_has_shrunk() {
    let (_dir, path) = place();
    let queue = DurableQueue::open(&path).await.unwrap();
    queue.push("x".repeat(3_000_000)).await.unwrap();
    drain(&queue).await;
    queue.shutdown().await;
    assert!(size_of_folder(&path) < 100_000);
    let queue = DurableQueue::open(&path).await.unwrap();
    queue.push(String::new()).await.unwrap();
    assert_eq!(queue.pop().await.unwrap().unwrap().data.id, 2);
}
