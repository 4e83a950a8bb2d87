//! Neighbouring records of a partition, copied out of the client into one allocation.

use std::{ops::Range, sync::Arc};

/// A chunk has at most this many records, and more bytes than this only for a single one. Each
/// record keeps its whole chunk in memory.
const MOST_RECORDS: usize = 64;
const MOST_BYTES: usize = 8 << 10;

/// The parts of one record.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Record<'a> {
    pub(super) offset: i64,
    /// In milliseconds since 1970.
    pub(super) timestamp: Option<i64>,
    pub(super) key: Option<&'a [u8]>,
    pub(super) headers: Vec<(&'a str, Option<&'a [u8]>)>,
    pub(super) payload: Option<&'a [u8]>,
}

pub(super) struct Chunk {
    pub(super) topic: Arc<str>,
    pub(super) partition: i32,
    entries: Vec<Entry>,
    /// Each name is in `names`, and each value in `bytes`.
    headers: Vec<(Range<usize>, Option<Range<usize>>)>,
    names: String,
    bytes: Vec<u8>,
}

struct Entry {
    offset: i64,
    timestamp: Option<i64>,
    key: Option<Range<usize>>,
    headers: Range<usize>,
    payload: Option<Range<usize>>,
}

impl Record<'_> {
    /// The bytes of its key, headers and payload.
    pub(super) fn size(&self) -> usize {
        let length = |bytes: Option<&[u8]>| bytes.map_or(0, <[u8]>::len);
        let headers = self.headers.iter().map(|&(name, value)| name.len() + length(value));
        length(self.key) + length(self.payload) + headers.sum::<usize>()
    }
}

impl Chunk {
    pub(super) fn new(topic: Arc<str>, partition: i32, first: &Record<'_>) -> Self {
        let (entries, headers, names, bytes) = Default::default();
        let mut chunk = Self { topic, partition, entries, headers, names, bytes };
        chunk.push(first);
        chunk
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn is_full(&self) -> bool {
        self.len() >= MOST_RECORDS
    }

    /// About how much memory it takes.
    pub(super) fn size(&self) -> usize {
        self.bytes.capacity() + self.names.len() + self.entries.capacity() * size_of::<Entry>()
    }

    /// Adds a record, unless the chunk would become too large.
    #[inline]
    pub(super) fn try_push(&mut self, record: &Record<'_>) -> bool {
        let size = self.bytes.len() + self.names.len() + record.size();
        let fits = !self.is_full() && size <= MOST_BYTES;
        if fits {
            if self.len() == 1 {
                self.entries.reserve_exact(MOST_RECORDS - 1);
                let expected = MOST_BYTES.min(size * MOST_RECORDS / 2);
                self.bytes.reserve_exact(expected - self.bytes.len());
            }
            self.push(record);
        }
        fits
    }

    #[inline]
    fn push(&mut self, record: &Record<'_>) {
        let mut store = |part: Option<&[u8]>| {
            let start = self.bytes.len();
            self.bytes.extend_from_slice(part?);
            Some(start..self.bytes.len())
        };
        let (key, first_header) = (store(record.key), self.headers.len());
        for &(name, value) in &record.headers {
            self.headers.push((self.names.len()..self.names.len() + name.len(), store(value)));
            self.names.push_str(name);
        }
        let (headers, payload) = (first_header..self.headers.len(), store(record.payload));
        let Record { offset, timestamp, .. } = *record;
        self.entries.push(Entry { offset, timestamp, key, headers, payload });
    }

    #[inline]
    fn part(&self, range: &Option<Range<usize>>) -> Option<&[u8]> {
        range.clone().map(|range| &self.bytes[range])
    }

    #[inline]
    pub(super) fn offset(&self, index: usize) -> i64 {
        self.entries[index].offset
    }

    pub(super) fn timestamp(&self, index: usize) -> Option<i64> {
        self.entries[index].timestamp
    }

    #[inline]
    pub(super) fn key(&self, index: usize) -> Option<&[u8]> {
        self.part(&self.entries[index].key)
    }

    #[inline]
    pub(super) fn payload(&self, index: usize) -> Option<&[u8]> {
        self.part(&self.entries[index].payload)
    }

    pub(super) fn headers(
        &self,
        index: usize,
    ) -> impl DoubleEndedIterator<Item = (&str, Option<&[u8]>)> {
        let headers = self.headers[self.entries[index].headers.clone()].iter();
        headers.map(|(name, value)| (&self.names[name.clone()], self.part(value)))
    }

    pub(super) fn record(&self, index: usize) -> Record<'_> {
        let Entry { offset, timestamp, .. } = self.entries[index];
        let (key, payload) = (self.key(index), self.payload(index));
        Record { offset, timestamp, key, headers: self.headers(index).collect(), payload }
    }
}
