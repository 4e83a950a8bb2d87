use super::{LoadError, reader::Reader};
use config::{FileFormat, Format, Map, Value, ValueKind};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use serde::de::DeserializeOwned;
use std::{
    fmt,
    fs::File,
    io::Read,
    path::{Path, PathBuf},
};

const MAX_FILE_SIZE: u64 = 1 << 20;

/// Loads [`Settings`](crate::Settings), or any type that holds them, from files and the
/// environment.
///
/// A later file overrides an earlier one, key by key, and variables override all files.
///
/// ```
/// use stage_broadway::{Settings, SettingsLoader};
///
/// #[derive(serde::Deserialize)]
/// struct App {
///     database: String,
///     pipeline: Settings,
/// }
///
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("app.toml");
/// std::fs::write(&path, "database = 'app.db'\n[pipeline]\ntimeout = '1m 30s'")?;
/// // `APP_PIPELINE__CONCURRENCY=32` would set `pipeline.concurrency`.
/// let app: App = SettingsLoader::new().file(&path).env("APP").load()?;
/// # assert_eq!(app.database, "app.db");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Default)]
#[must_use = "nothing is read until `load` is called"]
pub struct SettingsLoader {
    files: Vec<PathBuf>,
    variables: Vec<Variable>,
}

#[derive(Clone)]
struct Variable {
    name: String,
    key: String,
    /// `None` if it is not Unicode.
    value: Option<String>,
}

impl SettingsLoader {
    /// A loader with nothing to load yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a `.toml`, `.yaml`, `.yml` or `.json` file, in UTF-8 or UTF-16. It must exist.
    pub fn file(mut self, path: impl AsRef<Path>) -> Self {
        self.files.push(path.as_ref().to_owned());
        self
    }

    /// Adds the environment variables whose names begin with `prefix` and an underscore.
    ///
    /// The rest of a name is the key, with `__` between its parts: `APP_RETRY__ATTEMPTS`.
    pub fn env(self, prefix: &str) -> Self {
        let all = std::env::vars_os();
        self.add(
            prefix,
            all.map(|(name, value)| (name.display().to_string(), value.into_string().ok())),
        )
    }

    /// Like [`env`](Self::env), with these variables instead of the process's.
    pub fn env_from<N: Into<String>, V: Into<String>>(
        self,
        prefix: &str,
        variables: impl IntoIterator<Item = (N, V)>,
    ) -> Self {
        self.add(
            prefix,
            variables.into_iter().map(|(name, value)| (name.into(), Some(value.into()))),
        )
    }

    fn add(mut self, prefix: &str, all: impl Iterator<Item = (String, Option<String>)>) -> Self {
        let prefix = format!("{}_", prefix.trim_end_matches('_').to_lowercase());
        for (name, value) in all {
            if let Some(key) = name.to_lowercase().strip_prefix(&prefix) {
                let key = key.trim_start_matches('_').to_owned();
                self.variables.push(Variable { name, key, value });
            }
        }
        self
    }

    /// Reads everything, and turns it into a `T`. It blocks while it reads the files.
    pub fn load<T: DeserializeOwned>(&self) -> Result<T, LoadError> {
        let mut tree = Value::new(None, Map::<String, Value>::new());
        for path in &self.files {
            let origin = path.display().to_string();
            let table =
                parse(path, &origin).map_err(|it| LoadError::new(it).at(Some(&origin), ""))?;
            merge(&mut tree, Value::new(Some(&origin), table), |known, new| known == new);
        }
        for Variable { name, key, value } in &self.variables {
            let origin = format!("environment variable {name}");
            let not_text = || LoadError::new("is not Unicode text").at(Some(&origin), "");
            let leaf = Value::new(Some(&origin), value.clone().ok_or_else(not_text)?);
            let nest = |inner, part: &str| {
                Value::new(Some(&origin), Map::from_iter([(part.to_owned(), inner)]))
            };
            merge(&mut tree, key.rsplit("__").fold(leaf, nest), same_as_variable);
        }
        Reader::new(tree, String::new()).read(std::marker::PhantomData)
    }
}

/// A variable's name has only one letter case, and no punctuation but underscores.
pub(super) fn same_as_variable(name: &str, part: &str) -> bool {
    name.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "_") == part
}

fn merge(tree: &mut Value, over: Value, same: fn(&str, &str) -> bool) {
    match (&mut tree.kind, &over.kind) {
        (ValueKind::Table(known), ValueKind::Table(new)) => {
            for (key, value) in new.clone() {
                match known.iter_mut().find(|(name, _)| **name == key || same(name, &key)) {
                    Some((_, old)) => merge(old, value, same),
                    None => drop(known.insert(key, value)),
                }
            }
        }
        _ => *tree = over,
    }
}

fn parse(path: &Path, origin: &String) -> Result<Map<String, Value>, String> {
    let format = match path.extension().unwrap_or_default().to_ascii_lowercase().to_str() {
        Some("toml") => FileFormat::Toml,
        Some("yaml" | "yml") => FileFormat::Yaml,
        Some("json") => FileFormat::Json,
        _ => return Err("has no known format; name it `.toml`, `.yaml`, `.yml` or `.json`".into()),
    };
    let mut bytes = Vec::new();
    let read =
        File::open(path).and_then(|file| file.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes));
    if read.map_err(|error| format!("cannot be read: {error}"))? as u64 > MAX_FILE_SIZE {
        return Err("is larger than 1 MiB, which no settings file needs".into());
    }
    let text = decode(&bytes).ok_or("is not text in UTF-8 or UTF-16; save it as UTF-8")?;
    if text.trim().is_empty() {
        return Ok(Map::new());
    }
    format.parse(Some(origin), &text).map_err(|error| {
        // The TOML parser quotes the line, with any password on it, in the margin of its message.
        let error = error.to_string();
        let quotes = |line: &str| {
            line.trim_start_matches([' ', '0', '1', '2', '3', '4', '5', '6', '7', '8', '9'])
                .starts_with('|')
        };
        let lines: Vec<&str> = error.lines().filter(|line| !quotes(line)).collect();
        let reason = if error.starts_with("invalid type") {
            "it must hold a table of settings".into()
        } else {
            lines.join(": ")
        };
        format!("is not valid {}: {reason}", format!("{format:?}").to_uppercase())
    })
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

impl fmt::Debug for SettingsLoader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<&str> = self.variables.iter().map(|variable| &*variable.name).collect();
        f.debug_struct("SettingsLoader")
            .field("files", &self.files)
            .field("variables", &names)
            .finish()
    }
}
