//! Writes the crash images of a trace as files.

use std::collections::HashSet;
use std::fmt::Write;
use std::fs::{self, File};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use pmbench_model::{CrashImage, Mirror, Model, Replay, Search, Site, SiteKind, Walk};
use pmbench_schema::replace_file;
use pmbench_schema::text::count;
use pmbench_trace::{Event, FileId, Medium, Reader, Sizes};
use strum::VariantArray;

/// So that a trace cannot fill the disk by surprise.
const MAX_FILES: usize = 100_000;

#[derive(Clone, Copy)]
pub struct ImageOptions {
    pub model: Model,
    pub is_exhaustive: bool,
    /// For each failure point.
    pub max_images: usize,
    pub seed: u64,
    /// Only the images of this operation.
    pub checkpoint: Option<u32>,
}

/// Writes `STEM.img` for the PM and `STEM.nvme` for the disk, as sparse files. A disk alone is the
/// `.img`, and for a program with several files that is their folder.
pub fn save(image: &CrashImage, sizes: Sizes, stem: &Path) -> Result<()> {
    if image.files().has_paths() {
        let folder = stem.with_added_extension("img");
        return fs::create_dir(&folder)
            .and_then(|()| Mirror::new(&std::path::absolute(&folder)?).show(&image.to_image()))
            .with_context(|| format!("cannot write {}", folder.display()));
    }
    let pool_bytes = image.files().length(FileId::POOL);
    let sizes = if sizes.pm == 0 { Sizes { pm: pool_bytes, ..sizes } } else { sizes };
    let media = Medium::VARIANTS.iter().copied().filter(|&medium| sizes.of(medium) > 0);
    media.zip(["img", "nvme"]).try_for_each(|(medium, extension)| {
        let (path, bytes) = (stem.with_added_extension(extension), sizes.of(medium));
        let written = File::create_new(&path).and_then(|file| {
            file.set_len(bytes).and_then(|()| image.save(medium, bytes, &file, 0))
        });
        written.with_context(|| format!("cannot write {}", path.display()))
    })
}

/// Returns a summary, and a warning if a cap left images out. No file is written for a trace with an error.
pub fn write_images(
    mut trace: Reader,
    options: ImageOptions,
    out: &Path,
) -> Result<(String, Option<String>)> {
    let sizes = trace.sizes();
    let mut has_size = sizes.pm > 0 || sizes.disk > 0;
    let ImageOptions { model, is_exhaustive, max_images: limit, seed, checkpoint } = options;
    let search =
        Search { tears: is_exhaustive, crosses: is_exhaustive, ..Search::exhaustive(limit, seed) };
    let (mut seen, mut chosen, mut points, mut sampled, mut operation) =
        (HashSet::new(), Vec::new(), 0, 0, None);
    let mut visit = |site: Site, replay: &Replay| {
        let before = std::mem::replace(&mut operation, site.operation);
        let ends_it = site.kind == SiteKind::Checkpoint && before == checkpoint;
        let is_wanted = checkpoint.is_none() || site.operation == checkpoint || ends_it;
        if is_wanted && site.kind != SiteKind::Flush && seen.len() <= MAX_FILES {
            let at = replay.failure_point(site);
            let mut selection = at.select(&search);
            (points, sampled) =
                (points + 1, sampled + usize::from(selection.sampled_from.is_some()));
            // A pool that is not yet created has no image.
            let exists = sizes != Sizes::default() || !at.files().is_empty();
            selection.images.retain(|image| exists && seen.insert(image.digest()));
            selection
                .images
                .sort_by_cached_key(|image| std::cmp::Reverse(image.incomplete_units()));
            chosen.extend((!selection.images.is_empty()).then_some((at, selection.images)));
        }
    };
    let mut walk = Walk::new(model, sizes);
    while let Some(record) = trace.read()? {
        has_size |= matches!(record.event, Event::Length(_));
        walk.step(&record, &mut visit);
    }
    ensure!(has_size, "the trace does not say how large its memory is; give `--size`");
    walk.finish(&mut visit);
    ensure!(
        points > 0,
        "the trace has no such checkpoint; `pmbench crash trace` shows those that it has"
    );
    ensure!(
        seen.len() <= MAX_FILES,
        "the trace has more than {MAX_FILES} images; lower `--max-images`, or choose a `--checkpoint`"
    );

    fs::create_dir_all(out).with_context(|| format!("cannot create {}", out.display()))?;
    let mut index = String::from("image,event,checkpoint,incomplete,digest\n");
    let images = chosen.iter().flat_map(|(at, images)| images.iter().map(move |image| (at, image)));
    for (number, (at, image)) in images.enumerate() {
        save(&at.image(image), sizes, &out.join(format!("{number:06}")))?;
        let (Site { event, operation, .. }, incomplete) = (at.site, image.incomplete_units());
        let checkpoint =
            checkpoint.or(operation).map(|number| number.to_string()).unwrap_or_default();
        writeln!(
            index,
            "{number:06}.img,{event},{checkpoint},{incomplete},{:032x}",
            image.digest()
        )?;
    }
    replace_file(&out.join("images.csv"), index.as_bytes())?;
    let (images, points) =
        (count(seen.len(), "distinct crash image"), count(points, "failure point"));
    let warning = format!(
        "not all crash images were written: at {}, only a sample of {limit} was taken, with seed \
         {seed}; raise `--max-images`",
        count(sampled, "failure point")
    );
    Ok((
        format!("Wrote {images} of {points} under {} to {}", model.name(), out.display()),
        (sampled > 0).then_some(warning),
    ))
}
