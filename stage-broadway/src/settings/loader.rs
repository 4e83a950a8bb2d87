use super::{
    LoadError,
    file::{self, Table},
    limits,
    reader::Reader,
};
use config::{Value, ValueKind};
use serde::de::DeserializeOwned;
use std::{
    fmt,
    path::{Path, PathBuf},
};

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
    ///
    /// [`load`](Self::load) refuses a file that is larger than 1 MiB, nests deeper than 64 levels,
    /// or has more than 200,000 values. A YAML alias counts as a copy of its anchor, and the copies
    /// may bring the text to 4 MiB.
    ///
    /// YAML's merge key, `<<: *defaults`, is supported. A top-level key that holds an anchor for
    /// use elsewhere need not be a setting.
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
        let (mut tree, mut templates) = (Value::new(None, Table::new()), Vec::new());
        for path in &self.files {
            let origin = path.display().to_string();
            let file =
                file::read(path, &origin).map_err(|it| LoadError::new(it).at(Some(&origin)))?;
            merge(&mut tree, Value::new(Some(&origin), file.table), |_, _| None);
            templates.extend(file.templates);
        }
        for Variable { name, key, value } in &self.variables {
            let origin = format!("environment variable {name}");
            let not_text = || LoadError::new("is not Unicode text").at(Some(&origin));
            limits::check_depth(key.split("__").count())
                .map_err(|it| LoadError::new(it).at(Some(&origin)))?;
            let leaf = Value::new(Some(&origin), value.clone().ok_or_else(not_text)?);
            let nest = |inner, part: &str| {
                Value::new(Some(&origin), Table::from_iter([(part.to_owned(), inner)]))
            };
            merge(&mut tree, key.rsplit("__").fold(leaf, nest), |known, part| {
                known.keys().find(|name| same_as_variable(name, part)).cloned()
            });
        }
        Reader::new(tree).with_templates(templates).read(std::marker::PhantomData)
    }
}

/// A variable's name has only one letter case, and no punctuation but underscores.
pub(super) fn same_as_variable(name: &str, part: &str) -> bool {
    name.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "_") == part
}

/// Lays `over` on `tree`. A key that `tree` lacks overrides the one that `alike` finds, if any.
fn merge(tree: &mut Value, mut over: Value, alike: fn(&Table, &str) -> Option<String>) {
    match (&mut tree.kind, &mut over.kind) {
        (ValueKind::Table(known), ValueKind::Table(new)) => {
            for (key, value) in std::mem::take(new) {
                let key =
                    if known.contains_key(&key) { key } else { alike(known, &key).unwrap_or(key) };
                match known.get_mut(&key) {
                    Some(old) => merge(old, value, alike),
                    None => drop(known.insert(key, value)),
                }
            }
        }
        _ => *tree = over,
    }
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
