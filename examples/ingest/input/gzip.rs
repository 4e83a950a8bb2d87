//! Reads what `gunzip` reads: several members in a row, and zeros after any of them.

use flate2::bufread::GzDecoder;
use std::io::{self, BufRead, BufReader, Read};

/// How a gzip file begins.
pub const GZIP: &[u8; 2] = b"\x1f\x8b";

/// `None` after the last member.
pub struct Gzip<R>(Option<GzDecoder<BufReader<R>>>);

impl<R: Read> Gzip<R> {
    pub fn new(packed: R) -> Self {
        Self(Some(GzDecoder::new(BufReader::with_capacity(32 << 10, packed))))
    }
}

impl<R: Read> Read for Gzip<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(member) = &mut self.0 {
            let count = member.read(buffer).map_err(explain)?;
            if count > 0 || buffer.is_empty() {
                return Ok(count);
            }
            let has_more = skip_zeros(member.get_mut())?;
            self.0 = self.0.take().filter(|_| has_more).map(|it| GzDecoder::new(it.into_inner()));
        }
        Ok(0)
    }
}

/// Says whether anything follows them.
fn skip_zeros(input: &mut impl BufRead) -> io::Result<bool> {
    loop {
        match input.fill_buf()? {
            [0, ..] => input.consume(1),
            rest => return Ok(!rest.is_empty()),
        }
    }
}

fn explain(error: io::Error) -> io::Error {
    match error.raw_os_error() {
        Some(_) => error,
        None => io::Error::other(format!("its gzip data is damaged or cut off ({error})")),
    }
}
