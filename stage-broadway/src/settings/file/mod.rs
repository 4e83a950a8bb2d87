//! Reads one file into a tree, within the [`limits`].

mod toml;
mod yaml;

use super::limits;
use config::{FileFormat, Format, Map, Value};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use std::{fs::File, io::Read, path::Path};

pub(super) type Table = Map<String, Value>;

#[derive(Default)]
pub(super) struct Document {
    pub(super) table: Table,
    /// The top-level keys that hold a YAML anchor which is used elsewhere.
    pub(super) templates: Vec<String>,
}

const INVALID: &str = "is not valid";
const NO_TABLE: &str = "it must hold a table of settings";

/// An error is what to say after the file's name.
pub(super) fn read(path: &Path, origin: &String) -> Result<Document, String> {
    let parse = match path.extension().unwrap_or_default().to_ascii_lowercase().to_str() {
        Some("toml") => toml::parse,
        Some("yaml" | "yml") => yaml::parse,
        Some("json") => |text: &str, origin: &String| parse_as(FileFormat::Json, text, origin),
        _ => return Err("has no known format; name it `.toml`, `.yaml`, `.yml` or `.json`".into()),
    };
    let mut bytes = Vec::new();
    let most = limits::MAX_FILE_SIZE as u64 + 1;
    let read = File::open(path).and_then(|file| file.take(most).read_to_end(&mut bytes));
    limits::check_file_size(read.map_err(|error| format!("cannot be read: {error}"))?)?;
    let text = decode(&bytes).ok_or("is not text in UTF-8 or UTF-16; save it as UTF-8")?;
    if text.trim().is_empty() {
        return Ok(Document::default());
    }
    // Text that is pasted from a web page has these, and a parser's error does not mention them.
    let is_odd_space = |c: char| c.is_whitespace() && !c.is_ascii() || c == '\u{200b}';
    parse(&text, origin).map_err(|error| {
        match (1..).zip(text.lines()).find(|(_, line)| line.contains(is_odd_space)) {
            Some((line, _)) if error.starts_with(INVALID) => {
                format!("{error}; line {line} has a no-break or other special space, so retype it")
            }
            _ => error,
        }
    })
}

fn parse_as(format: FileFormat, text: &str, origin: &String) -> Result<Document, String> {
    let table = format.parse(Some(origin), text).map_err(|error| {
        // The TOML parser quotes the line, with any password on it, in the margin of its message.
        let error = error.to_string();
        let quotes = |line: &str| {
            line.trim_start_matches(|c: char| c == ' ' || c.is_ascii_digit()).starts_with('|')
        };
        let reason = match error.starts_with("invalid type") {
            true => NO_TABLE.into(),
            false => Vec::from_iter(error.lines().filter(|line| !quotes(line))).join(": "),
        };
        invalid(&format!("{format:?}").to_uppercase(), &reason)
    })?;
    limits::check_tree(&table)?;
    Ok(Document { table, templates: Vec::new() })
}

fn invalid(format: &str, reason: &str) -> String {
    // Each parser has a limit of its own, above ours, and may come to it first.
    match reason.starts_with("recursion limit") {
        true => limits::too_deep(),
        false => format!("{INVALID} {format}: {reason}"),
    }
}

fn decode(bytes: &[u8]) -> Option<String> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..])?;
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    (!text.contains('\0')).then_some(text)
}
