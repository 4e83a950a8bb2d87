//! `client ident user [time] "request" status bytes`, and in the combined format `"referer"
//! "agent"`.

use stage_broadway::Failure;
use stage_producers::Line;
use std::{borrow::Cow, error::Error, fmt};

#[derive(Default)]
pub struct Hit {
    pub line: u64,
    pub client: String,
    pub time: String,
    pub method: String,
    pub path: String,
    pub status: u16,
    pub bytes: Option<i64>,
    pub referer: Option<String>,
    pub agent: Option<String>,
}

/// Why a line is no log line.
#[derive(Debug, PartialEq)]
pub struct Malformed(&'static str);

pub const COMPRESSED: Malformed =
    Malformed("the input is a gzip file; pipe it through `zcat`, and give `-` as the file");

/// Text that is not UTF-8 is read as Windows-1252, in which any bytes are valid.
pub fn decode(bytes: &[u8]) -> Cow<'_, str> {
    let legacy = |_| encoding_rs::WINDOWS_1252.decode_without_bom_handling(bytes).0;
    str::from_utf8(bytes).map_or_else(legacy, Cow::Borrowed)
}

impl Hit {
    /// Gives `None` for a blank line.
    pub fn parse(line: &Line) -> Result<Option<Self>, Failure> {
        let bytes = line.bytes().map_err(Failure::permanent)?;
        if line.number() == 1 && bytes.starts_with(b"\x1f\x8b") {
            return Err(Failure::permanent(COMPRESSED));
        }
        // Old editors end a file with Ctrl-Z, and joined files have marks in the middle.
        let text = decode(bytes);
        let text = text.trim().trim_matches(['\u{feff}', '\x1a']);
        let hit = (!text.is_empty()).then(|| Self::from_text(line.number(), text));
        hit.transpose().map_err(|reason| Failure::permanent(Malformed(reason)))
    }

    fn from_text(line: u64, text: &str) -> Result<Self, &'static str> {
        let (who, rest) = text.split_once(" [").ok_or("no [time]")?;
        let (client, _) = who.split_once(' ').ok_or("no client and user before the time")?;
        let (time, rest) = rest.split_once(']').ok_or("the time has no closing bracket")?;
        let (request, rest) = quoted(rest).ok_or("the request is missing or cut off")?;
        let (status, rest) = word(rest);
        let status = status.parse().ok().filter(|it| (100..1000).contains(it));
        let status = status.ok_or("the status is not a number of three digits")?;
        let (bytes, rest) = word(rest);
        let size = || {
            bytes.parse().ok().filter(|&it: &i64| it >= 0).ok_or("the size is not a number or `-`")
        };
        let bytes = (bytes != "-").then(size).transpose()?;
        let (mut referer, mut agent) = (None, None);
        if !rest.is_empty() {
            let (first, rest) = quoted(rest).ok_or("the referer is unquoted or cut off")?;
            let (second, _) = quoted(rest).ok_or("the user agent is missing or cut off")?;
            (referer, agent) = (Some(first.into()), Some(second.into()));
        }
        // A client can send anything as its request, and the server logs that as it is.
        let (method, target) = request.split_once(' ').unwrap_or(("", request));
        let path = target.rsplit_once(" HTTP/").map_or(target, |(path, _)| path);
        let [client, time, method, path] = [client, time, method, path].map(String::from);
        Ok(Self { line, client, time, method, path, status, bytes, referer, agent })
    }
}

fn word(text: &str) -> (&str, &str) {
    text.trim_start().split_once(' ').unwrap_or((text.trim_start(), ""))
}

/// What is between the first quotes, and what follows. A backslash escapes the next character.
fn quoted(text: &str) -> Option<(&str, &str)> {
    let (inside, mut escaped) = (text.trim_start().strip_prefix('"')?, false);
    let end = inside.bytes().position(|byte| {
        let ends = byte == b'"' && !escaped;
        escaped = byte == b'\\' && !escaped;
        ends
    })?;
    Some((&inside[..end], &inside[end + 1..]))
}

impl fmt::Display for Malformed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}

impl Error for Malformed {}
