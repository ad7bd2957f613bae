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
                tags.all(|tag| ["", "svg", "style", "g", "rect", "polyline", "polygon", "text"]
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
    lab.run("report out --out narrow --width one-column --font serif --set report.caption=false")
        .expect(0, &[]);
    let inside = |folder: &str, command: &str| {
        shell(&format!("cd '{}' && {command}", lab.path(folder).display()))
    };
    for (folder, width, font) in [("out", "504 x", "DejaVuSans"), ("narrow", "240 x", "STIXTwo")] {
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
        assert_mentions(&inside(folder, "pdffonts figures/efficiency.pdf"), &[font, "yes yes yes"]);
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

#[test]
#[ignore = "needs Chromium"]
fn the_page_leads_with_the_answer_and_works_offline_wide_and_narrow() {
    let lab = awkward_report();
    for (window, picture, font) in [(1280, "504pt", "sans"), (500, "240pt", "serif")] {
        lab.run(&format!(
            "report out --font {font} --set 'report.baseline==1+1' --set report.only.numjobs=1,2,8"
        ))
        .expect(0, &[]);
        let script = include_str!("inspection.js");
        lab.write(
            "inspected.html",
            format!("{}<script>{script}</script>", lab.read("out/report.html")),
        );
        let page = lab.browse("inspected.html", window);
        let bytes =
            page.rsplit_once("SEEN ").unwrap().1.split(' ').map_while(|byte| byte.parse().ok());
        let seen: serde_json::Value = serde_json::from_slice(&Vec::from_iter(bytes)).unwrap();
        let values = |jobs, bandwidth| format!("=1+1\nJobs: {jobs}\nBandwidth: {bandwidth}");
        let expected = serde_json::json!({
            "firstScreen": { "findings": 5, "hasFinding": true, "hasFigure": true, "unfolded": 0 },
            "linkUnfolds": true, "backticks": 0, "failedFonts": 0, "title": "synthetic: pmbench report",
            "images": 0, "names": NAMES, "loaded": 0, "overflows": false, "widths": vec![picture; 8],
            "clipped": 0, "sorted": [false, true, true],
            "pointed": values(2, "1.79 GiB/s (1.77 to 1.81)"),
            "byKeys": [values(1, "1.07 GiB/s (1.06 to 1.09)"), values(2, "1.79 GiB/s (1.77 to 1.81)")],
            "switched": [["false", false, NAMES[1]], ["true", true, NAMES[0]]],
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
