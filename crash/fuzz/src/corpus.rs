//! The tree of images and inputs, in two files that only grow. `docs/reference/formats.md` has the
//! format.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use pmbench_model::{Digest, Image};
use pmbench_schema::file::read_plain;
use rustc_hash::FxHashMap;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::delta::Layout;
use crate::{Feature, Priority, delta};

const FORMAT: u32 = 2;
/// That is millions of cases.
const MAX_JOURNAL_BYTES: u64 = 2 << 30;
const JOURNAL: &str = "journal.jsonl";
const DELTAS: &str = "deltas";
const CACHED_IMAGES: usize = 256;
const CUTS: usize = 8;

pub type ImageId = usize;
/// What the setup has left.
pub const ROOT: ImageId = 0;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Input(pub Vec<u8>);

impl From<Input> for String {
    fn from(input: Input) -> Self {
        BASE64_STANDARD.encode(input.0)
    }
}

impl TryFrom<String> for Input {
    type Error = base64::DecodeError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        BASE64_STANDARD.decode(text).map(Self)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Case {
    pub image: ImageId,
    pub input: Input,
    pub priority: Priority,
    /// Those that it was the first to have.
    pub features: Vec<Feature>,
    /// The kinds of failure point that it was the first to have.
    pub points: Vec<u64>,
    /// The basic blocks that it was the first to reach.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub blocks: Vec<u64>,
    /// It is kept only for its blocks, which may be on the way to an input that works.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_rejected: bool,
    pub events: u64,
    /// The image that it leaves, if that is kept.
    pub result: Option<ImageId>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct CrashPoint {
    /// The power fails just before it.
    pub event: u64,
    /// It is the first of its kind, and not drawn at random.
    pub is_new: bool,
}

/// An edge of the tree.
pub struct Step<'a> {
    pub input: &'a Input,
    pub crash: Option<CrashPoint>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Node {
    parent: Option<ImageId>,
    crash: Option<CrashPoint>,
    digest: String,
    #[serde(flatten)]
    layout: Layout,
    /// Within the file of deltas.
    offset: u64,
    bytes: u64,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Line<N> {
    Format(u32),
    Image(Node),
    Case { case: Case, images: Vec<Node> },
    Note(N),
}

pub struct Corpus {
    folder: PathBuf,
    journal: File,
    deltas: File,
    journal_bytes: u64,
    delta_bytes: u64,
    cases: Vec<Case>,
    /// Each with the case that has made it.
    nodes: Vec<(Node, Option<usize>)>,
    by_digest: FxHashMap<String, ImageId>,
    cache: FxHashMap<ImageId, Image>,
}

fn hex(digest: Digest) -> String {
    format!("{digest:032x}")
}

impl Corpus {
    /// With the caller's notes. To write, it is made if need be, and loses a line that was cut short.
    pub(crate) fn open<N: DeserializeOwned>(
        folder: &Path,
        to_write: bool,
    ) -> Result<(Self, Vec<N>)> {
        let shown = folder.display();
        for name in [JOURNAL, DELTAS] {
            let is_special = fs::metadata(folder.join(name)).is_ok_and(|it| !it.is_file());
            ensure!(
                !is_special,
                "{shown}/{name} is not a plain file; put the file itself in its place"
            );
            ensure!(
                !to_write || !folder.join(name).is_symlink(),
                "{shown}/{name} is a link, and so is not written to; put the file itself in its place"
            );
        }
        let open = |name| {
            to_write.then(|| fs::create_dir_all(folder)).transpose()?;
            File::options().read(true).append(to_write).create(to_write).open(folder.join(name))
        };
        let [journal, deltas] = [JOURNAL, DELTAS]
            .map(|name| open(name).with_context(|| format!("cannot open {shown}/{name}")));
        let (journal, deltas) = (journal?, deltas?);
        let mut text = read_plain(&folder.join(JOURNAL), MAX_JOURNAL_BYTES)
            .with_context(|| format!("cannot read {shown}/{JOURNAL}"))?;
        text.truncate(text.iter().rposition(|&byte| byte == b'\n').map_or(0, |at| at + 1));
        let (cases, nodes, by_digest, cache) = Default::default();
        let (journal_bytes, delta_bytes) = (text.len() as u64, deltas.metadata()?.len());
        let mut corpus = Self {
            folder: folder.into(),
            journal,
            deltas,
            journal_bytes,
            delta_bytes,
            cases,
            nodes,
            by_digest,
            cache,
        };

        let (mut notes, mut format) = (Vec::new(), 0);
        for (number, line) in (1..).zip(text.split_inclusive(|&byte| byte == b'\n')) {
            let damaged = || {
                format!(
                    "{shown}/{JOURNAL}:{number} is damaged; to keep what came before, cut the file there"
                )
            };
            match serde_json::from_slice(line).with_context(damaged)? {
                Line::Format(known @ 1..=FORMAT) => format = known,
                Line::Format(format) => bail!(
                    "{shown} has format {format}, and this pmbench reads up to format {FORMAT}; upgrade pmbench"
                ),
                Line::Note(note) => notes.push(note),
                Line::Image(node) => corpus.link(node, None).with_context(damaged)?,
                Line::Case { case, images } => {
                    images
                        .into_iter()
                        .try_for_each(|node| corpus.link(node, Some(corpus.cases.len())))
                        .with_context(damaged)?;
                    ensure!(
                        case.result
                            .into_iter()
                            .chain([case.image])
                            .all(|id| id < corpus.nodes.len()),
                        damaged()
                    );
                    corpus.cases.push(case);
                }
            }
        }
        if to_write {
            corpus.journal.set_len(journal_bytes)?;
            // The lines from here on have the new format.
            if format < FORMAT {
                corpus.write(&Line::<()>::Format(FORMAT))?;
            }
        }
        Ok((corpus, notes))
    }

    fn link(&mut self, node: Node, case: Option<usize>) -> Option<()> {
        let is_whole = node.offset.checked_add(node.bytes)? <= self.delta_bytes;
        (is_whole && node.parent.is_none_or(|parent| parent < self.nodes.len())).then_some(())?;
        // A finding's image is not in the tree.
        if case.is_some() || node.parent.is_none() {
            self.by_digest.insert(node.digest.clone(), self.nodes.len());
        }
        self.nodes.push((node, case));
        Some(())
    }

    fn cannot_write(&self) -> String {
        format!("cannot write to {}; make room, and go on with `--resume`", self.folder.display())
    }

    fn write(&mut self, line: &Line<impl Serialize>) -> Result<()> {
        let text = serde_json::to_string(line)? + "\n";
        self.journal.write_all(text.as_bytes()).with_context(|| self.cannot_write())?;
        self.journal_bytes += text.len() as u64;
        Ok(())
    }

    fn store(
        &mut self,
        image: &Image,
        parent: Option<ImageId>,
        crash: Option<CrashPoint>,
        case: Option<usize>,
    ) -> Result<Node> {
        let delta = delta::encode(
            image,
            &parent.map(|parent| self.image(parent)).transpose()?.unwrap_or_default(),
        );
        self.deltas.write_all(&delta).with_context(|| self.cannot_write())?;
        let (offset, bytes) = (self.delta_bytes, delta.len() as u64);
        self.delta_bytes += bytes;
        let node = Node {
            parent,
            crash,
            digest: hex(image.digest()),
            layout: Layout::of(image),
            offset,
            bytes,
        };
        self.link(node.clone(), case);
        Ok(node)
    }

    pub(crate) fn note(&mut self, note: &impl Serialize) -> Result<()> {
        self.write(&Line::Note(note))
    }

    /// The root, or one that is only kept and not built on.
    pub fn add_image(&mut self, image: &Image, parent: Option<ImageId>) -> Result<ImageId> {
        let node = self.store(image, parent, None, None)?;
        self.write(&Line::<()>::Image(node)).map(|()| self.nodes.len() - 1)
    }

    /// Of the images, those are kept that are new, until the corpus has `most_bytes`. Gives its number.
    pub(crate) fn add_case(
        &mut self,
        mut case: Case,
        made: &[(Image, Option<CrashPoint>)],
        most_bytes: u64,
    ) -> Result<usize> {
        let (number, mut images) = (self.cases.len(), Vec::new());
        for (image, crash) in made {
            if self.find(image).is_none() && self.bytes() < most_bytes {
                images.push(self.store(image, Some(case.image), *crash, Some(number))?);
            }
            case.result = case.result.or(self.find(image).filter(|_| crash.is_none()));
        }
        self.write(&Line::<()>::Case { case: case.clone(), images })?;
        self.cases.push(case);
        Ok(number)
    }

    pub(crate) fn find(&self, image: &Image) -> Option<ImageId> {
        self.by_digest.get(&hex(image.digest())).copied()
    }

    pub fn image(&mut self, id: ImageId) -> Result<Image> {
        let shown = self.folder.display();
        let damaged =
            || format!("image {id} of {shown} is damaged; fuzz anew, into another folder");
        ensure!(id < self.nodes.len(), damaged());
        let chain = std::iter::successors(Some(id), |&at| {
            self.nodes[at].0.parent.filter(|_| !self.cache.contains_key(&at))
        });
        let mut image = Image::default();
        for at in Vec::from_iter(chain).into_iter().rev() {
            if let Some(known) = self.cache.get(&at) {
                image = known.clone();
                continue;
            }
            let Node { offset, bytes, layout, digest, .. } = &self.nodes[at].0;
            let mut delta = vec![0; *bytes as usize];
            self.deltas.read_exact_at(&mut delta, *offset).with_context(damaged)?;
            image = delta::apply(image, &delta, layout)
                .filter(|image| hex(image.digest()) == *digest)
                .with_context(damaged)?;
            if self.cache.len() >= CACHED_IMAGES {
                self.cache.retain(|&kept, _| kept == ROOT);
            }
            self.cache.insert(at, image.clone());
        }
        Ok(image)
    }

    /// From the root to an image.
    pub fn steps(&self, id: ImageId) -> Vec<Step<'_>> {
        let edge = |id: ImageId| {
            self.nodes.get(id).and_then(|(node, case)| Some((node, &self.cases[(*case)?])))
        };
        let edges = std::iter::successors(edge(id), |(node, _)| edge(node.parent?));
        let mut steps = Vec::from_iter(
            edges.map(|(node, case)| Step { input: &case.input, crash: node.crash }),
        );
        steps.reverse();
        steps
    }

    /// Inputs that may do from the root what `input` does from an image: itself, and all on the way in
    /// one. Nothing says in which line a crash came, so the last crashed input is cut at several.
    pub(crate) fn inputs_in_one(&self, id: ImageId, input: &[u8]) -> Vec<Vec<u8>> {
        let steps = self.steps(id);
        let crashed = steps.iter().rposition(|step| step.crash.is_some());
        let lines = |at: usize| steps[at].input.0.split_inclusive(|&byte| byte == b'\n');
        let joined = |kept: usize| {
            let parts = (0..steps.len())
                .flat_map(|at| lines(at).take(if Some(at) == crashed { kept } else { usize::MAX }));
            Vec::from_iter(parts.chain([input])).concat()
        };
        let most = crashed.map_or(0, |at| lines(at).count());
        let all =
            (0..=most).rev().step_by(most / CUTS + 1).filter(|_| !steps.is_empty()).map(joined);
        steps.first().map(|_| input.into()).into_iter().chain(all).collect()
    }

    pub fn cases(&self) -> &[Case] {
        &self.cases
    }

    /// How many there are; ids count up from 0.
    pub fn images(&self) -> usize {
        self.nodes.len()
    }

    /// If it is a crash image: the case that has made it, and where.
    pub fn crash_of(&self, id: ImageId) -> Option<(usize, CrashPoint)> {
        let (node, case) = self.nodes.get(id)?;
        case.zip(node.crash)
    }

    pub fn bytes(&self) -> u64 {
        self.journal_bytes + self.delta_bytes
    }
}

#[cfg(test)]
mod tests {
    use pmbench_trace::{Event, Medium};

    use super::*;

    fn case(image: ImageId, text: &str) -> Case {
        let (features, points, result) = Default::default();
        Case {
            image,
            input: Input(text.into()),
            priority: Priority::NewCount,
            features,
            points,
            blocks: Vec::new(),
            is_rejected: false,
            events: 1,
            result,
        }
    }

    #[test]
    fn a_link_in_the_corpus_is_not_written_through() {
        let folder = tempfile::tempdir().unwrap();
        let mine = folder.path().join("mine");
        fs::write(&mine, "kept").unwrap();
        std::os::unix::fs::symlink(&mine, folder.path().join(JOURNAL)).unwrap();
        assert_eq!(fs::read(mine).unwrap(), b"kept");
    }

    #[test]
    fn a_tree_of_large_images_is_small_and_survives_a_torn_line() {
        let (folder, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
        let (mut corpus, _) = Corpus::open::<String>(folder.path(), true).unwrap();
        let mut root = Image::default();
        root.apply(Event::Length(1 << 30));
        root.write(Medium::Pm, 0, &[7; 1 << 16]);
        corpus.add_image(&root, None).unwrap();
        let mut all = vec![root];
        for _ in 0..400 {
            let parent = random.usize(..all.len());
            let mut image = all[parent].clone();
            image.write(Medium::Pm, random.u64(..1 << 17), &[0; 100]);
            image.write(Medium::Pm, random.u64(..1 << 29), &[random.u8(1..); 8]);
            let crash = Some(CrashPoint { event: 5, is_new: true });
            corpus
                .add_case(
                    case(parent, "x"),
                    &[(image.clone(), None), (image.clone(), crash), (all[0].clone(), crash)],
                    u64::MAX,
                )
                .unwrap();
            all.push(image);
        }
        corpus.add_case(case(0, "full"), &[(Image::default(), None)], 1).unwrap();
        corpus.note(&"kept").unwrap();
        assert!(corpus.images() == 401 && corpus.bytes() < 200_000, "{}", corpus.bytes());
        corpus.journal.write_all(b"{\"note\":\"to").unwrap();
        drop(corpus);

        let (mut corpus, notes) = Corpus::open::<String>(folder.path(), true).unwrap();
        assert_eq!(
            (notes, corpus.cases()[399].result, corpus.cases()[400].result),
            (vec!["kept".into()], Some(400), None)
        );
        for (id, image) in all.iter().enumerate().rev() {
            assert_eq!(corpus.image(id).unwrap().digest(), image.digest());
        }
        assert_eq!(corpus.steps(1).len(), 1);

        let deltas = folder.path().join(DELTAS);
        fs::write(&deltas, Vec::from_iter(fs::read(&deltas).unwrap().iter().map(|byte| byte ^ 1)))
            .unwrap();
        let damaged = Corpus::open::<String>(folder.path(), false).unwrap().0.image(9);
        assert!(damaged.unwrap_err().to_string().contains("is damaged"));
    }
}
