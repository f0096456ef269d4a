// Package manual_test follows the manual as a reader would: it runs the code on its pages, and
// looks where its links lead.
package manual_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/yuin/goldmark"
	"github.com/yuin/goldmark/ast"
	"github.com/yuin/goldmark/extension"
	"github.com/yuin/goldmark/text"
)

const top = "../../.."

// A page is a parsed Markdown file.
type page struct {
	source []byte
	root   ast.Node
}

func readPage(t *testing.T, path ...string) page {
	t.Helper()
	source, err := os.ReadFile(filepath.Join(path...))
	require.NoError(t, err)
	parser := goldmark.New(goldmark.WithExtensions(extension.Table)).Parser()
	return page{source, parser.Parse(text.NewReader(source))}
}

// find returns the nodes of type N under root, in the order of the page.
func find[N ast.Node](root ast.Node) (found []N) {
	for child := root.FirstChild(); child != nil; child = child.NextSibling() {
		if node, ok := child.(N); ok {
			found = append(found, node)
		}
		found = append(found, find[N](child)...)
	}
	return found
}
