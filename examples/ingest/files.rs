//! Keeps a mistake on the command line from costing a file, or leaving one behind.

use std::{collections::HashMap, fs, os::unix::fs::MetadataExt, path::PathBuf};

/// A log that is named twice would be counted twice, and one that is also an output overwritten.
pub fn check_distinct<'a>(paths: impl IntoIterator<Item = &'a PathBuf>) -> Result<(), String> {
    let mut seen = HashMap::new();
    for path in paths {
        // Links are one file under several names. What is no file yet has only its name.
        let file = fs::metadata(path).ok().filter(|it| it.is_file());
        let identity =
            file.map(|it| (it.dev(), it.ino())).ok_or_else(|| std::path::absolute(path).ok());
        if let Some(other) = seen.insert(identity, path) {
            let (other, path) = (other.display(), path.display());
            return Err(format!(
                "{other} and {path} are the same; the logs, --db and --rejects must be different files"
            ));
        }
    }
    Ok(())
}

/// Outputs that do not exist yet. Dropping this removes them again, unless they are kept.
pub struct NewFiles(Vec<PathBuf>);

impl NewFiles {
    pub fn among<'a>(paths: impl IntoIterator<Item = &'a PathBuf>) -> Self {
        let is_new = |path: &&PathBuf| {
            path.symlink_metadata().is_err_and(|it| it.kind() == std::io::ErrorKind::NotFound)
        };
        Self(paths.into_iter().filter(is_new).cloned().collect())
    }

    pub fn keep(mut self) {
        self.0.clear();
    }
}

impl Drop for NewFiles {
    fn drop(&mut self) {
        for path in &self.0 {
            let _ = fs::remove_file(path);
        }
    }
}
