package manual_test

import (
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/yuin/goldmark/ast"
)

func TestEveryLinkLeadsSomewhere(t *testing.T) {
	for _, path := range append(docs(t), filepath.Join(top, "README.md"), filepath.Join(top, "examples", "README.md")) {
		assert.Empty(t, brokenLinks(t, path), path)
	}
}

func TestReadmeLeadsToEveryPage(t *testing.T) {
	var linked []string
	for _, link := range readPage(t, top, "README.md").links(t) {
		linked = append(linked, filepath.Join(top, link.Path))
	}
	assert.Subset(t, linked, docs(t))
}

func TestBrokenLinksAreFound(t *testing.T) {
	path := filepath.Join(t.TempDir(), "page.md")
	require.NoError(t, os.WriteFile(path, []byte(strings.Join([]string{
		"# Inside an `any`, and more", "## Twice", "## Twice", "```\n# Code\n[no link](nowhere)\n```",
		"[a](#inside-an-any-and-more) [b](page.md#twice-1) [c](https://example.com/d#e) [f](.)",
		"[g](#code) [h](page.md#twice-2) ![i](missing.svg)",
		"| Table |\n|---|\n| [j](missing.md) |",
	}, "\n\n")), 0o644))
	assert.ElementsMatch(t, []string{"#code", "page.md#twice-2", "missing.svg", "missing.md"}, brokenLinks(t, path))
}

func docs(t *testing.T) []string {
	paths, err := filepath.Glob(filepath.Join(top, "docs", "*.md"))
	require.NoError(t, err)
	require.NotEmpty(t, paths)
	return paths
}

// brokenLinks returns the relative links of a page whose file or heading does not exist.
func brokenLinks(t *testing.T, path string) (broken []string) {
	for _, link := range readPage(t, path).links(t) {
		target := path
		if link.Path != "" {
			target = filepath.Join(filepath.Dir(path), link.Path)
		}
		_, err := os.Stat(target)
		if err != nil || link.Fragment != "" && !slices.Contains(readPage(t, target).anchors(), link.Fragment) {
			broken = append(broken, link.String())
		}
	}
	return broken
}

// links returns where the page's relative links and images point.
func (p page) links(t *testing.T) (links []*url.URL) {
	add := func(destination []byte) {
		link, err := url.Parse(string(destination))
		require.NoError(t, err)
		if !link.IsAbs() {
			links = append(links, link)
		}
	}
	for _, link := range find[*ast.Link](p.root) {
		add(link.Destination)
	}
	for _, image := range find[*ast.Image](p.root) {
		add(image.Destination)
	}
	return links
}

var punctuation = regexp.MustCompile(`[^\pL\pN _-]`)

// anchors returns the names that GitHub gives to the page's headings.
func (p page) anchors() (anchors []string) {
	seen := map[string]int{}
	for _, heading := range find[*ast.Heading](p.root) {
		var title strings.Builder
		for _, part := range find[*ast.Text](heading) {
			title.Write(part.Value(p.source))
		}
		anchor := strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(title.String()), ""), " ", "-")
		if seen[anchor]++; seen[anchor] > 1 {
			anchor = fmt.Sprint(anchor, "-", seen[anchor]-1)
		}
		anchors = append(anchors, anchor)
	}
	return anchors
}
