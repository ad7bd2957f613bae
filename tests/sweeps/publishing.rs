//! The report in the programs that show it: pdflatex, a PDF reader and a browser.

use pmbench_testing::synthetic::{Study, Synthetic};
use pmbench_testing::{Lab, assert_mentions, shell};

const NAMES: [&str; 4] =
    ["=1+1", "<img src=x onerror=document.title=1>", "../../a_b & 5% \"q\" 'r'", "[*]\\{#$~^|}文"];

fn awkward_report() -> Lab {
    let lab = Lab::with_results(&Synthetic::of(NAMES));
    lab.run("report out --set 'report.baseline==1+1' --set report.only.numjobs=1,2,8")
        .expect(0, &["文"]);
    lab
}

#[test]
fn names_stay_text_and_inside_the_folder() {
    let lab = awkward_report();
    assert_eq!(lab.list(""), ["data", "out", "tmp"]);
    for (name, bytes) in
        lab.tree("out").iter().filter(|(name, _)| name.contains('/') || *name == "summary.csv")
    {
        let text = String::from_utf8_lossy(bytes);
        if name.ends_with(".csv") {
            let rows = lab.rows(&format!("out/{name}"));
            assert!(
                text.contains("'=1+1")
                    && !rows.iter().flat_map(|row| row.values()).any(|cell| cell.starts_with('=')),
                "{name}"
            );
        } else if name.ends_with(".svg") {
            let picture = roxmltree::Document::parse(&text).unwrap();
            let mut tags = picture.descendants().map(|node| node.tag_name().name());
            assert!(
                tags.all(|tag| ["", "svg", "style", "rect", "polyline", "polygon", "text"]
                    .contains(&tag)),
                "{name}"
            );
        }
    }
}

#[test]
#[ignore = "needs pdflatex and poppler"]
fn pdflatex_sets_the_tables_and_the_vector_figures() {
    let lab = awkward_report();
    lab.run("report out --out narrow --width one-column --set report.caption=false --set report.figures=efficiency").expect(0, &[]);
    let inside = |folder: &str, command: &str| {
        shell(&format!("cd '{}' && {command}", lab.path(folder).display()))
    };
    for (folder, width) in [("out", "504 x"), ("narrow", "240 x")] {
        let log = inside(
            folder,
            "TEXMFVAR=$PWD/../tmp pdflatex -interaction=nonstopmode -halt-on-error report.tex >&2 && cat report.log",
        );
        assert!(
            ["Overfull", "too large", "pdfTeX warning", ".600pk"]
                .iter()
                .all(|flaw| !log.contains(flaw)),
            "{log}"
        );
        assert_mentions(
            &inside(folder, "pdftotext -layout report.pdf -"),
            &["Table 1", "Figure 1", "=1+1", "<img src=x", "& 5%", "[U+6587]", "simulated"],
        );

        assert_mentions(&inside(folder, "pdfinfo figures/efficiency.pdf"), &[width]);
        assert_mentions(
            &inside(folder, "pdffonts figures/efficiency.pdf"),
            &["DejaVuSans", "yes yes yes"],
        );
        assert_mentions(
            &inside(folder, "pdftotext figures/efficiency.pdf -"),
            &[NAMES[1], NAMES[2], "(GiB/s)"],
        );
        assert_eq!(
            inside(folder, "pdfimages -list figures/efficiency.pdf").lines().count(),
            2,
            "it holds a raster image"
        );
    }
}

/// Runs in the page, and replaces it with what it saw.
const INSPECTION: &str = r#"<script>
addEventListener("load", async () => {
  const fonts = await document.fonts.load('10px "DejaVu Sans"').catch(() => []);
  const table = document.querySelector("table"), column = at => [...table.tBodies[0].rows].map(row => row.cells[at].textContent);
  const click = at => table.tHead.rows[0].cells[at].querySelector("button").click();
  const isSorted = sign => column(4).map(parseFloat).every((value, at, all) => at == 0 || sign * (value - all[at - 1]) >= 0);
  const pictures = [...document.querySelectorAll("svg")].filter(svg => svg.getBoundingClientRect().width > 0);
  const isClipped = text => {
    const [own, all] = [text, text.ownerSVGElement].map(part => part.getBoundingClientRect());
    return own.left < all.left - 1 || own.right > all.right + 1 || own.top < all.top - 1 || own.bottom > all.bottom + 1;
  };
  const seen = {
    fonts: fonts.length, title: document.title, images: document.images.length, names: [...new Set(column(0))],
    loaded: performance.getEntriesByType("resource").length,
    overflows: document.documentElement.scrollWidth > innerWidth,
    widths: pictures.map(svg => svg.getAttribute("width")),
    clipped: pictures.flatMap(svg => [...svg.querySelectorAll("text")]).filter(isClipped).length,
    sorted: [isSorted(1), (click(4), isSorted(1)), (click(4), isSorted(-1))],
  };
  document.body.textContent = "SEEN " + [...new TextEncoder().encode(JSON.stringify(seen))].join(" ") + " END";
});
</script>"#;

#[test]
#[ignore = "needs Chromium"]
fn the_page_works_offline_wide_and_narrow() {
    let lab = awkward_report();
    lab.write("inspected.html", lab.read("out/report.html") + INSPECTION);
    for (window, picture) in [(1280, "504pt"), (500, "240pt")] {
        let page = lab.browse("inspected.html", window);
        let bytes =
            page.rsplit_once("SEEN ").unwrap().1.split(' ').map_while(|byte| byte.parse().ok());
        let seen: serde_json::Value = serde_json::from_slice(&Vec::from_iter(bytes)).unwrap();
        let expected = serde_json::json!({
            "fonts": 1, "title": "synthetic: pmbench report", "images": 0, "names": NAMES, "loaded": 0,
            "overflows": false, "widths": vec![picture; 5], "clipped": 0, "sorted": [false, true, true],
        });
        assert_eq!(seen, expected);
    }
}

#[test]
#[ignore = "needs pdflatex and poppler"]
fn pdflatex_sets_the_parameters_and_the_parts_of_a_cost() {
    let (lab, study) = (Lab::new(), Study::of("ext4", &[("sync_mode", "--full 5%"), ("n", "1 2")]));
    Study { has_profile: true, ..study }.write(&lab.path("out")).unwrap();
    lab.run("report out --set report.figures=efficiency").expect(0, &[]);
    let text = shell(&format!(
        "cd '{}' && TEXMFVAR=$PWD/../tmp pdflatex -interaction=nonstopmode -halt-on-error report.tex >&2 \
         && cat report.log && pdftotext -layout report.pdf -",
        lab.path("out").display()
    ));
    assert_mentions(&text, &["CPU time of study", "Profile of study", "--full", "5%", "jbd2"]);
    assert!(!text.contains("Overfull"), "{text}");
}
