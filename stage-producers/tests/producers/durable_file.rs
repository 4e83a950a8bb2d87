use crate::durable::{drain, place};
use stage_producers::durable::{DurableErrorKind, DurableQueue};
use std::{fs, path::Path};

/// Holds "ready", "out" (once delivered), "rejected", and "delayed" until the year 2500.
const VERSION_1: &[u8] = include_bytes!("../data/queue-v1.db");

#[tokio::test]
async fn a_version_1_file_opens_whole() {
    let (_dir, path) = place();
    fs::write(&path, VERSION_1).unwrap();
    let queue = DurableQueue::<String>::open(&path).await.unwrap();
    assert_eq!(drain(&queue).await, [("out".into(), 2), ("ready".into(), 1)]);
    assert_eq!(queue.set_aside(0, 9).await.unwrap()[0].item.as_deref(), Some("rejected"));
    assert_eq!(queue.len(), 1);
}

async fn assert_refused(path: &Path, kind: DurableErrorKind) {
    let before = fs::read(path).unwrap();
    let error = DurableQueue::<String>::open(path).await.unwrap_err();
    assert_eq!(error.kind(), kind, "{error}");
    assert!(error.to_string().contains("queue.db"), "{error}");
    assert!(fs::read(path).unwrap() == before, "{error}, and the file changed");
}

#[tokio::test]
async fn a_file_that_is_not_ours_to_use_is_refused_and_unchanged() {
    let changed = |at: usize, bytes: &[u8]| {
        let mut file = VERSION_1.to_vec();
        file[at..][..bytes.len()].copy_from_slice(bytes);
        file
    };
    for (bytes, kind) in [
        (changed(63, &[2]), DurableErrorKind::NewerVersion),
        (changed(68, &[0; 4]), DurableErrorKind::Foreign),
        (b"x".to_vec(), DurableErrorKind::Foreign),
        (b"some notes\n".repeat(500), DurableErrorKind::Foreign),
        (changed(4096, &[0xff; 64]), DurableErrorKind::Damaged),
        (VERSION_1[..6000].to_vec(), DurableErrorKind::Damaged),
    ] {
        let (_dir, path) = place();
        fs::write(&path, bytes).unwrap();
        assert_refused(&path, kind).await;
    }
}

#[tokio::test]
async fn a_file_that_is_open_cannot_be_opened_again() {
    let (_dir, path) = place();
    let first = DurableQueue::open(&path).await.unwrap();
    let error = DurableQueue::<u8>::open(&path).await.unwrap_err();
    assert_eq!(error.kind(), DurableErrorKind::Locked);
    first.push(1).await.unwrap();
}
