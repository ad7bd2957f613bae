//! The keys of `[vm]` that say what a guest runs, whatever it is for.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use pmbench_config::Section;
use pmbench_config::values::{path, text, words};
use pmbench_host::find_program;

use crate::{Guest, Kernel, Module};

#[derive(Clone, Debug, Default)]
pub struct Software {
    /// A series of the stock kernel, or an image.
    kernel: Option<String>,
    module_tree: Option<PathBuf>,
    /// Each name or file, with its arguments.
    pub modules: Vec<(String, String)>,
    append: String,
    programs: Vec<String>,
}

impl Software {
    /// Reads `kernel`, `module_tree`, `modules`, `append` and `programs`.
    pub fn read(section: &Section) -> Result<Self> {
        let module = |value: &str| {
            let all = words(value)?;
            let (name, arguments) = all.split_first().context("it names no module")?;
            Ok((name.clone(), arguments.join(" ")))
        };
        Ok(Self {
            kernel: section.get("kernel", text)?,
            module_tree: section.get("module_tree", path)?,
            modules: section.list("modules", module)?.unwrap_or_default(),
            append: section.get("append", text)?.unwrap_or_default(),
            programs: section.list("programs", text)?.unwrap_or_default(),
        })
    }

    /// Relative paths start at `folder`.
    pub fn guest(&self, folder: &Path) -> Result<Guest> {
        let mut guest = Guest::new(self.kernel(folder)?);
        guest.append.clone_from(&self.append);
        for name in &self.programs {
            let path =
                if name.contains('/') { Some(folder.join(name)) } else { find_program(name) };
            let path = path.with_context(|| {
                format!("`programs` in [vm] has {name}, which this machine lacks; install it")
            })?;
            guest
                .programs
                .push((path.file_name().unwrap_or_default().to_string_lossy().into(), path));
        }
        guest.modules.extend(self.modules.iter().map(|(name, arguments)| {
            let file = name.contains(".ko").then(|| folder.join(name).to_string_lossy().into());
            Module::Required(file.unwrap_or_else(|| name.clone()), arguments.clone())
        }));
        Ok(guest)
    }

    fn kernel(&self, folder: &Path) -> Result<Kernel> {
        let is_series = |name: &str| name.chars().all(|c| c.is_ascii_digit() || c == '.');
        let mut kernel = match self.kernel.as_deref() {
            Some(image) if !is_series(image) => {
                ensure!(
                    folder.join(image).is_file(),
                    "the kernel {image} does not exist; name a bzImage, or a series such as \"6.12\""
                );
                Kernel { image: folder.join(image), unpacked: None, modules: None }
            }
            series => Kernel::stock(series)?,
        };
        kernel.modules = self.module_tree.as_ref().map(|tree| folder.join(tree)).or(kernel.modules);
        Ok(kernel)
    }
}
