use std::io::{self, BufWriter, Write};
use tempfile::NamedTempFile;

/// A made-up log of 200,000 lines, of which one in 25,000 is cut short.
pub fn generate() -> io::Result<NamedTempFile> {
    let (file, mut random) = (NamedTempFile::new()?, fastrand::Rng::with_seed(1));
    let mut out = BufWriter::new(file.as_file());
    for number in 1..=200_000 {
        let (client, page, bytes) = (random.u8(1..), random.u16(..500), random.u32(100..90_000));
        let (hour, minute, second) = (number / 10_000, number / 200 % 50, number % 200 / 4);
        let status = [200, 200, 200, 200, 200, 200, 200, 304, 404, 500][random.usize(..10)];
        write!(
            out,
            "192.0.2.{client} - - [01/Mar/2026:{hour:02}:{minute:02}:{second:02} +0000] \"GET /pages/{page}"
        )?;
        if number % 25_000 > 0 {
            write!(out, " HTTP/1.1\" {status} {bytes} \"https://example.com/\" \"Sample/1.0\"")?;
        }
        writeln!(out)?;
    }
    out.into_inner()?;
    Ok(file)
}
