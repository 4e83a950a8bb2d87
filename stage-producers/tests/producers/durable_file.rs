use crate::durable_fixtures::*;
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

/// Written by a program built against release 7203f1f. It pushed the number 7, and then these
/// strings, which say what it did with them. It reopened the queue, took the four from "due" on,
/// requeued two, pushed the last item and aborted. So all of that is in the log alone.
#[tokio::test]
async fn a_version_1_file_with_a_live_log_opens_whole() {
    let (_dir, path) = place();
    fs::write(&path, include_bytes!("../data/queue-v1-crashed.db")).unwrap();
    fs::write(log_of(&path), include_bytes!("../data/queue-v1-crashed.db-wal")).unwrap();
    let queue = DurableQueue::<String>::open(&path).await.unwrap();
    let last = "only in the log: é\0🦀";
    let ready = [("due", 2), ("out", 2), ("also out", 2), ("requeued", 2), ("ready", 1), (last, 1)];
    assert_eq!(drain(&queue).await, ready.map(|(item, count)| (item.to_owned(), count)));
    let aside = queue.set_aside(0, 9).await.unwrap();
    let aside = aside.iter().map(|it| (it.id, &*it.json, it.reason.is_some()));
    assert_eq!(Vec::from_iter(aside), [(1, "7", true), (3, "\"rejected\"", false)]);
    assert_eq!(queue.len(), 1, "the item that is delayed by 500 years");
    queue.push("new".into()).await.unwrap();
    assert_eq!(queue.pop().await.unwrap().unwrap().data.id, 11);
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

fn open_with_sqlite(path: &Path) -> rusqlite::Result<i64> {
    let db = rusqlite::Connection::open(path)?;
    db.busy_timeout(std::time::Duration::ZERO)?;
    db.query_row("SELECT count(*) FROM items", [], |row| row.get(0))
}

#[cfg(unix)]
#[tokio::test]
async fn copying_the_file_does_not_let_another_process_in() {
    if let Some(path) = std::env::var_os("STAGE_TEST_QUEUE") {
        let error = DurableQueue::<u8>::open(&path).await.unwrap_err();
        assert_eq!(error.kind(), DurableErrorKind::Locked);
        let error = open_with_sqlite(path.as_ref()).unwrap_err();
        assert_eq!(error.sqlite_error_code(), Some(rusqlite::ErrorCode::DatabaseBusy));
        return;
    }
    let (dir, path) = place();
    let queue = DurableQueue::open(&path).await.unwrap();
    queue.push(1).await.unwrap();
    fs::copy(&path, dir.path().join("copy")).unwrap();
    in_child_with(r#"exec "$0" "$@""#, |child| _ = child.env("STAGE_TEST_QUEUE", &path));
    queue.push(2).await.unwrap();
    queue.shutdown().await;
    assert_eq!(open_with_sqlite(&path), Ok(2));
}

#[cfg(unix)]
#[tokio::test]
async fn a_file_that_is_open_is_locked_under_its_other_names() {
    let (dir, path) = place();
    let (hard, soft) = (dir.path().join("hard"), dir.path().join("soft"));
    let _first = DurableQueue::<u8>::open(&path).await.unwrap();
    fs::hard_link(&path, &hard).unwrap();
    std::os::unix::fs::symlink(&path, &soft).unwrap();
    let (hard, soft) = tokio::join!(DurableQueue::<u8>::open(hard), DurableQueue::<u8>::open(soft));
    assert_eq!([hard, soft].map(|it| it.unwrap_err().kind()), [DurableErrorKind::Locked; 2]);
}

#[cfg(unix)]
#[tokio::test]
async fn a_push_fails_once_the_file_is_gone_and_what_it_held_can_be_saved() {
    let changes: [fn(&Path); 5] = [
        |path| fs::remove_file(path).unwrap(),
        |path| fs::remove_file(log_of(path)).unwrap(),
        |path| fs::remove_dir_all(path.parent().unwrap()).unwrap(),
        |path| fs::rename(path, path.with_extension("moved")).unwrap(),
        |path| {
            fs::write(path.with_extension("new"), VERSION_1).unwrap();
            fs::rename(path.with_extension("new"), path).unwrap();
        },
    ];
    for change in changes {
        let ((_dir, path), (_other_dir, saved)) = (place(), place());
        let queue = DurableQueue::open(&path).await.unwrap();
        queue.push(1).await.unwrap();
        change(&path);
        let error = queue.push(2).await.unwrap_err();
        assert!(error.to_string().contains("deleted, moved or replaced"), "{error}");
        assert_eq!((error.error().kind(), error.into_inner()), (DurableErrorKind::Storage, 2));
        queue.backup(&saved).await.unwrap();
        assert_eq!(drain(&queue).await, [(1, 1)]);
        assert_eq!(drain(&DurableQueue::<u8>::open(&saved).await.unwrap()).await, [(1, 1)]);
    }
}

#[cfg(unix)]
#[tokio::test]
async fn items_outlast_a_log_that_is_deleted() {
    let (_dir, path) = place();
    let queue = DurableQueue::open(&path).await.unwrap();
    queue.push(1).await.unwrap();
    fs::remove_file(log_of(&path)).unwrap();
    queue.shutdown().await;
    assert_eq!(drain(&DurableQueue::<u8>::open(&path).await.unwrap()).await, [(1, 1)]);
}

#[cfg(unix)]
#[tokio::test]
async fn a_queue_whose_file_was_replaced_does_no_harm_to_the_new_one() {
    let (_dir, path) = place();
    let old = DurableQueue::open(&path).await.unwrap();
    old.push("old".to_owned()).await.unwrap();
    fs::write(path.with_extension("new"), VERSION_1).unwrap();
    fs::rename(path.with_extension("new"), &path).unwrap();
    assert_refused(&path, DurableErrorKind::Locked).await;

    fs::remove_file(log_of(&path)).unwrap();
    let new = DurableQueue::open(&path).await.unwrap();
    old.shutdown().await;
    new.push("new".to_owned()).await.unwrap();
    let (_dir, path) = crash(&path);
    let items = drain(&DurableQueue::<String>::open(&path).await.unwrap()).await;
    assert!(items.iter().map(|(item, _)| item).eq(["out", "ready", "new"]), "{items:?}");
}

#[cfg(unix)]
#[tokio::test]
async fn the_log_of_a_file_that_was_replaced_is_not_applied_to_the_new_one() {
    for last_call in ["push", "pop", "ack", "shutdown"] {
        let (_dir, path) = place();
        let old = DurableQueue::open(&path).await.unwrap();
        old.push_many(vec!["old".to_owned(); 2]).await.unwrap();
        old.pop().await.unwrap().unwrap().ack().await.unwrap();
        fs::write(path.with_extension("new"), VERSION_1).unwrap();
        fs::rename(path.with_extension("new"), &path).unwrap();
        let mut _out = None;
        match last_call {
            "push" => drop(old.push("refused".into()).await.unwrap_err()),
            "pop" => _out = old.pop().await.unwrap(),
            "ack" => drop(drain(&old).await),
            _ => old.shutdown().await,
        }
        let copy = log_of(&path).exists().then(|| crash(&path));
        let path = copy.as_ref().map_or(&path, |copy| &copy.1);
        let items = drain(&DurableQueue::<String>::open(path).await.unwrap()).await;
        assert_eq!(items, [("out".into(), 2), ("ready".into(), 1)], "{last_call}");
    }
}

#[tokio::test]
async fn a_file_that_is_overwritten_in_place_is_not_written_again() {
    let (_dir, path) = place();
    let queue = DurableQueue::open(&path).await.unwrap();
    queue.push(1).await.unwrap();
    let file = fs::File::options().write(true).open(&path).unwrap();
    file.set_modified(std::time::UNIX_EPOCH).unwrap();
    queue.push(2).await.expect("a touch changes nothing");
    fs::write(&path, VERSION_1).unwrap();
    assert_eq!(queue.push(3).await.unwrap_err().error().kind(), DurableErrorKind::Damaged);
    assert_eq!(queue.try_pop().await.unwrap_err().kind(), DurableErrorKind::Damaged);
    queue.shutdown().await;
    assert!(fs::read(&path).unwrap() == VERSION_1);
}

#[cfg(unix)]
fn contents(folder: &Path) -> std::collections::BTreeMap<std::path::PathBuf, Vec<u8>> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

#[cfg(unix)]
#[tokio::test]
async fn a_database_that_is_refused_keeps_its_log_or_journal_even_behind_a_symlink() {
    let fill = "CREATE TABLE t (x); BEGIN; INSERT INTO t VALUES (zeroblob(100000));";
    let newer = "PRAGMA application_id = 0x53544751; PRAGMA user_version = 2;";
    for (sql, kind) in [
        (format!("PRAGMA journal_mode = WAL; {fill} COMMIT"), DurableErrorKind::Foreign),
        (format!("PRAGMA cache_size = 1; {fill}"), DurableErrorKind::Foreign),
        (
            format!("{newer} PRAGMA journal_mode = WAL; {fill} COMMIT"),
            DurableErrorKind::NewerVersion,
        ),
    ] {
        let ((live_dir, live), (dir, path), (_link_dir, link)) = (place(), place(), place());
        let db = rusqlite::Connection::open(&live).unwrap();
        db.execute_batch(&sql).unwrap();
        for (file, bytes) in contents(live_dir.path()) {
            fs::write(dir.path().join(file.file_name().unwrap()), bytes).unwrap();
        }
        std::os::unix::fs::symlink(&path, &link).unwrap();
        let before = contents(dir.path());
        assert!(before.len() > 1);
        for path in [&link, &path] {
            assert_refused(path, kind).await;
            assert!(contents(dir.path()) == before, "{sql}");
        }
    }
}

#[cfg(unix)]
#[tokio::test]
async fn an_error_names_the_file_or_folder_that_is_read_only() {
    use std::os::unix::{fs::MetadataExt, fs::PermissionsExt, process::CommandExt};
    let chmod = |path: &Path, mode| fs::set_permissions(path, PermissionsExt::from_mode(mode));
    let (dir, path) = place();
    // Nothing is read-only to root, so the test then runs as nobody, from a place open to all.
    if dir.path().metadata().unwrap().uid() == 0 {
        chmod(dir.path(), 0o755).unwrap();
        let mut copy = std::process::Command::new("cp");
        assert!(copy.arg(std::env::current_exe().unwrap()).arg(&path).status().unwrap().success());
        in_child_with(r#"exec ./queue.db "$@""#, |child| _ = child.current_dir(&dir).uid(65534));
        return;
    }
    let folder = dir.path().canonicalize().unwrap();
    let path = folder.join("queue.db");
    let assert_names = async |what: &str, culprit: &Path| {
        chmod(culprit, 0o555).unwrap();
        let error = DurableQueue::<u8>::open(&path).await.unwrap_err();
        chmod(culprit, 0o755).unwrap();
        let cause = format!("the {what} {} is read-only", culprit.display());
        assert!(error.to_string().contains(&cause), "{error}");
    };
    assert_names("folder", &folder).await;
    fs::write(&path, VERSION_1).unwrap();
    assert_names("folder", &folder).await;
    assert_names("file", &path).await;
    fs::write(log_of(&path), b"").unwrap();
    assert_names("file", &log_of(&path)).await;
}

#[tokio::test]
async fn an_error_says_that_a_folder_is_missing_or_in_the_way() {
    let (dir, path) = place();
    let error = DurableQueue::<u8>::open(path.join("queue.db")).await.unwrap_err();
    assert!(error.to_string().contains("folder does not exist"), "{error}");
    let error = DurableQueue::<u8>::open(dir.path()).await.unwrap_err();
    assert!(error.to_string().contains("this is a folder"), "{error}");
}
