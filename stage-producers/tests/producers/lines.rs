use crate::fixtures::*;
use stage_core::testing::{ConsumerProbe, check_producer};
use stage_producers::{Line, LineError, Lines, lines};
use std::io::Cursor;
use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex, repeat};

/// Reads `bytes` through a pipe that gives `step` at a time.
async fn read(bytes: Vec<u8>, step: usize, max_length: usize) -> Vec<Line> {
    let (mut writer, reader) = duplex(step);
    tokio::spawn(async move { writer.write_all(&bytes).await });
    all(Lines::from_reader(reader).max_length(max_length)).await
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[tokio::test]
async fn every_saved_form_gives_the_lines_of_a_clean_file() {
    let clean = "één\n\n🦀 two\nlast\n";
    let expected: Vec<_> = (1..).zip(clean.lines()).map(|(n, text)| Line::new(n, text)).collect();
    for ending in ["\n", "\r\n", "\r"] {
        for text in [clean, clean.trim_end()].map(|text| text.replace('\n', ending)) {
            let marked = format!("\u{feff}{text}");
            let wide = [u16::to_le_bytes, u16::to_be_bytes].map(|order| utf16(&marked, order));
            for bytes in [text.into_bytes(), marked.into_bytes()].into_iter().chain(wide) {
                for step in [1, 2, 3, 4096] {
                    assert_eq!(read(bytes.clone(), step, 8).await, expected, "{bytes:?} by {step}");
                }
            }
        }
    }
}

#[tokio::test]
async fn an_empty_input_has_no_lines() {
    for bytes in [&b""[..], b"\xef\xbb\xbf", b"\xff\xfe"] {
        assert_eq!(read(bytes.to_vec(), 1, 10).await, []);
    }
}

#[tokio::test]
async fn a_line_that_is_not_utf8_stays_available_as_bytes() {
    let got = read(b"caf\xe9\nok".to_vec(), 64, 10).await;
    assert_eq!(got[0].bytes(), Ok(&b"caf\xe9"[..]));
    assert!(matches!(got[0].text(), Err(LineError::NotUtf8 { number: 1, .. })));
    assert_eq!(got[1].text(), Ok("ok"));
}

#[tokio::test]
async fn a_line_over_the_limit_is_reported_and_the_rest_go_on() {
    for step in [1, 64] {
        let got = read(b"1234\r\n12345\r\nx\r\n123456789".to_vec(), step, 4).await;
        let lengths: Vec<_> = got.iter().map(|line| line.bytes().ok().map(<[u8]>::len)).collect();
        assert_eq!(lengths, [Some(4), None, Some(1), None]);
    }
    let huge = repeat(b'x').take(3 << 20).chain(&b"\nnext"[..]);
    let got = all(Lines::from_reader(huge)).await;
    assert!(matches!(got[0].bytes(), Err(LineError::TooLong { number: 1, limit: 1048576, .. })));
    assert_eq!(got[1], Line::new(2, "next"));
}

#[tokio::test(start_paused = true)]
async fn it_reads_only_as_far_as_demand_needs() {
    let (mut writer, reader) = duplex(16);
    let written = Count::default();
    let counter = written.clone();
    tokio::spawn(async move {
        while writer.write_all(b"1234567\n").await.is_ok() {
            counter.add(1);
        }
    });
    let stage = stage_core::producer(Lines::from_reader(reader)).start().await.unwrap();
    let mut probe = ConsumerProbe::new(&stage);
    probe.ask(10);
    probe.take(10).await;
    probe.expect_silence().await;
    assert!(written.get() <= 14, "{} lines were read", written.get());
}

#[tokio::test]
async fn a_path_that_cannot_be_read_fails_the_start_and_is_named() {
    let dir = tempfile::tempdir().unwrap();
    for path in [dir.path().join("missing.log"), dir.path().to_owned()] {
        let error = stage_core::producer(lines(&path)).start().await.unwrap_err();
        assert!(error.to_string().contains(path.to_str().unwrap()), "{error}");
    }
}

#[tokio::test(start_paused = true)]
async fn it_follows_the_protocol() {
    let got = check_producer(Lines::from_reader(Cursor::new("a\n".repeat(99))), 60).await.unwrap();
    assert!(got.iter().map(Line::number).eq(1..=60));
}
