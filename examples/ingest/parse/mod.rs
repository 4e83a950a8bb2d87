//! `client ident user [time] "request" status bytes`, and in the combined format `"referer"
//! "agent"`. More fields may follow. A line that can be read in two ways is rejected.

mod client;
mod time;

pub use time::Utc;

use client::Origin;
use stage_broadway::Failure;
use stage_producers::Line;
use std::{borrow::Cow, error::Error, fmt};

#[derive(Default)]
pub struct Hit {
    pub vhost: Option<String>,
    pub client: String,
    /// As the log has it.
    pub time: String,
    /// `None` if the time's format is unknown.
    pub utc: Option<Utc>,
    pub method: String,
    pub path: String,
    /// `None` if the request ended before there was a response.
    pub status: Option<u16>,
    pub bytes: Option<i64>,
    pub referer: Option<String>,
    pub agent: Option<String>,
}

/// Why a line is no log line.
#[derive(Debug)]
pub struct Malformed(&'static str);

const JOINED: &str = "two lines have run together";

/// Text that is not UTF-8 is read as Windows-1252, in which any bytes are valid.
pub fn decode(bytes: &[u8]) -> Cow<'_, str> {
    let legacy = |_| encoding_rs::WINDOWS_1252.decode_without_bom_handling(bytes).0;
    str::from_utf8(bytes).map_or_else(legacy, Cow::Borrowed)
}

impl Hit {
    /// Gives `None` for a blank line.
    pub fn parse(line: &Line) -> Result<Option<Self>, Failure> {
        let text = decode(line.bytes().map_err(Failure::permanent)?);
        // Old editors end a file with Ctrl-Z, joined files have marks in the middle, and a log
        // that was truncated under its writer begins with zeros.
        let text = text
            .trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\x1a' | '\0'));
        let hit = (!text.is_empty()).then(|| Self::from_text(text));
        hit.transpose().map_err(|reason| Failure::permanent(Malformed(reason)))
    }

    /// For a line that its file has ended in. Only a closing quote shows that its last field is whole.
    pub fn parse_without_ending(line: &Line) -> Result<Option<Self>, Failure> {
        match Self::parse(line)? {
            Some(_) if !line.bytes().is_ok_and(|it| it.ends_with(b"\"")) => {
                Err(Failure::permanent(Malformed("the line has no ending, and may be cut off")))
            }
            hit => Ok(hit),
        }
    }

    fn from_text(text: &str) -> Result<Self, &'static str> {
        if text.starts_with("{\"") {
            return Err("the line is JSON; take the log line out of it, without any prefix");
        }
        let (before, time, rest) = split_at_time(text).ok_or_else(|| why_no_time(text))?;
        let Origin { vhost, client } = Origin::parse(before)?;
        let utc = Utc::parse(time)?;
        let (request, rest) = quoted(rest).ok_or("the request is missing or cut off")?;
        if request.ends_with("] ") || split_at_time(rest).is_some() {
            return Err(JOINED);
        }
        let (status, rest) = word(rest);
        let status = match (status, digits(status)) {
            ("-" | "000", _) => None,
            (_, Some(code @ 100..1000)) => Some(code),
            _ => return Err("the status is not a number of three digits"),
        };
        let (bytes, rest) = word(rest);
        let bytes = (bytes != "-").then(|| digits(bytes).ok_or("the size is not a number or `-`"));
        let bytes = bytes.transpose()?;
        let (referer, agent) = referer_and_agent(rest)?;
        let (method, path) = method_and_path(request);
        let [client, time, method, path] = [client, time, method, path].map(String::from);
        let [vhost, referer, agent] = [vhost, referer, agent].map(|it| it.map(String::from));
        Ok(Self { vhost, client, time, utc, method, path, status, bytes, referer, agent })
    }
}

/// Each `[time]`, with what is before and after it. A prefix or a user may have brackets too.
fn times(text: &str) -> impl Iterator<Item = (&str, &str, &str)> {
    text.match_indices('[').filter_map(|(at, _)| {
        let inside = &text[at + 1..];
        let (time, rest) = inside.split_at(inside.bytes().position(|it| it == b'[' || it == b']')?);
        Some((&text[..at], time, rest.strip_prefix(']')?)).filter(|_| time::is_time(time))
    })
}

/// Finds the time that has the request after it.
fn split_at_time(text: &str) -> Option<(&str, &str, &str)> {
    times(text).find(|(_, _, rest)| rest.trim_start().starts_with('"'))
}

fn why_no_time(text: &str) -> &'static str {
    match text.rsplit_once('[') {
        _ if times(text).next().is_some() => "the request is missing or cut off",
        Some((_, rest)) if !rest.contains(']') => "the time has no closing bracket",
        _ => "no [time]",
    }
}

/// A client can send anything as its request, and the server logs that as it is.
fn method_and_path(request: &str) -> (&str, &str) {
    let is_method =
        |word: &str| word.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_".contains(&it));
    let (method, target) =
        request.split_once(' ').filter(|it| is_method(it.0)).unwrap_or(("", request));
    (method, target.rsplit_once(" HTTP/").map_or(target, |(path, _)| path))
}

/// Finds them in what follows the size, among any other fields.
fn referer_and_agent(fields: &str) -> Result<(Option<&str>, Option<&str>), &'static str> {
    let (mut rest, mut in_place) = (fields.trim_start(), true);
    while !rest.starts_with('"') {
        let (other, after) = word(rest);
        if other.is_empty() || other.contains('"') {
            return Ok((None, None));
        }
        (rest, in_place) = (after.trim_start(), false);
    }
    let (first, rest) = quoted(rest).ok_or("the referer is cut off")?;
    let is_referer = looks_like_referer(first);
    let is_duration = |field: &str| field.contains('.') && field.parse::<f64>().is_ok();
    // A proxy's list of addresses may follow an agent of `-`.
    let is_agent =
        |field: &str| field.starts_with(char::is_alphabetic) && !client::has_address(field);
    match quoted(rest) {
        Some((second, after))
            if !is_referer
                && looks_like_referer(second)
                && quoted(after).is_some_and(|(third, _)| is_agent(third)) =>
        {
            referer_and_agent(rest)
        }
        Some((second, _)) if !is_referer && is_duration(second) => Ok((None, None)),
        _ if is_duration(first) || first.starts_with("TLSv1") || !(in_place || is_referer) => {
            Ok((None, None))
        }
        Some((agent, rest)) if !is_inside_quotes(rest) => Ok((Some(first), Some(agent))),
        None if !is_referer && !rest.contains('"') => Ok((None, None)),
        None if !rest.contains('"') && !rest.is_empty() => Ok((Some(first), None)),
        None if rest.is_empty() || rest.trim_start().starts_with('"') => {
            Err("the user agent is missing or cut off")
        }
        _ => Err("the referer or user agent has a quote that is not escaped"),
    }
}

fn looks_like_referer(field: &str) -> bool {
    field == "-" || field.contains("://")
}

/// Whether `rest` is more of a field, after a quote that only seemed to end it.
fn is_inside_quotes(rest: &str) -> bool {
    let ends_a_field = |(before, after): (&str, &str)| {
        before.ends_with(|c: char| !c.is_whitespace() && !"=:,".contains(c)) && after.is_empty()
    };
    rest.starts_with(char::is_alphabetic)
        || rest == "\""
        || rest.split_once('"').is_some_and(ends_a_field)
}

fn digits<T: std::str::FromStr>(text: &str) -> Option<T> {
    text.bytes().all(|it| it.is_ascii_digit()).then(|| text.parse().ok())?
}

fn word(text: &str) -> (&str, &str) {
    let text = text.trim_start();
    text.split_once([' ', '\t']).unwrap_or((text, ""))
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
