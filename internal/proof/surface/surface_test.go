// Package surface_test holds what users can see of the library to what is written down.
package surface_test

import (
	"flag"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var update = flag.Bool("update", false, "write the listing anew")

const (
	module = "github.com/pipepost/pipepost/"
	top    = "../../.."
)

var public = []string{"./link", "./mailbox", "./mailbox/rpc", "./sync", "./sync/jobserver", "./sync/pipelock"}

func goCommand(t *testing.T, args ...string) string {
	cmd := exec.Command("go", args...)
	cmd.Dir, cmd.Stderr = top, os.Stderr
	out, err := cmd.Output()
	require.NoError(t, err)
	return strings.TrimSpace(string(out))
}

// list returns one field of each package, by import path.
func list(t *testing.T, field string, args ...string) map[string]string {
	found := map[string]string{}
	for line := range strings.Lines(goCommand(t, append([]string{"list", "-f", "{{.ImportPath}} " + field}, args...)...)) {
		path, value, _ := strings.Cut(strings.TrimSpace(line), " ")
		found[path] = value
	}
	return found
}

// A line may be added to the listing. Changing or removing one breaks programs.
func TestExportedSurfaceIsTheListing(t *testing.T) {
	compiled := list(t, "{{.Export}}", append([]string{"-export", "-deps"}, public...)...)
	from := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(compiled[path]) })
	var lines []string
	for _, dir := range public {
		pkg, err := from.Import(module + filepath.Clean(dir))
		require.NoError(t, err)
		for _, name := range pkg.Scope().Names() {
			if object := pkg.Scope().Lookup(name); object.Exported() {
				for _, line := range describe(object) {
					lines = append(lines, filepath.Clean(dir)+": "+line+"\n")
				}
			}
		}
	}
	got := strings.Join(lines, "")
	if *update {
		require.NoError(t, os.WriteFile("api.txt", []byte(got), 0o644))
	}
	want, err := os.ReadFile("api.txt")
	require.NoError(t, err)
	assert.Equal(t, string(want), got)
}

func describe(object types.Object) []string {
	short := func(p *types.Package) string {
		if p == object.Pkg() {
			return ""
		}
		return p.Name()
	}
	if c, ok := object.(*types.Const); ok {
		return []string{fmt.Sprint(types.ObjectString(c, short), " = ", c.Val())}
	}
	if _, ok := object.(*types.TypeName); !ok {
		return []string{types.ObjectString(object, short)}
	}
	lines := []string{"type " + types.TypeString(object.Type(), short)}
	if s, ok := object.Type().Underlying().(*types.Struct); ok {
		for f := range s.Fields() {
			if f.Exported() {
				lines = append(lines, fmt.Sprintf("field %s.%s %s", object.Name(), f.Name(), types.TypeString(f.Type(), short)))
			}
		}
	}
	for m := range types.NewMethodSet(types.NewPointer(object.Type())).Methods() {
		if m.Obj().Exported() {
			signature := strings.TrimPrefix(types.TypeString(m.Type(), short), "func")
			lines = append(lines, fmt.Sprintf("method %s.%s%s", object.Name(), m.Obj().Name(), signature))
		}
	}
	return lines
}

// layers lists the library from the bottom up.
var layers = []string{
	"internal/errs", "internal/race", "internal/fault", "internal/sys", "internal/codec", "internal/names",
	"internal/handoff", "internal/tokens", "internal/peer", "internal/block", "internal/wait", "internal/describe", "internal/object",
	"internal/spool", "internal/buffers", "internal/journal", "internal/queue", "internal/topic", "internal/direct",
	"link", "mailbox", "mailbox/rpc", "sync", "sync/pipelock", "sync/jobserver",
}

func TestImportsPointDown(t *testing.T) {
	checked := 0
	for path, imports := range list(t, `{{join .Imports " "}}`, append([]string{"-deps"}, public...)...) {
		name, ours := strings.CutPrefix(path, module)
		if !ours {
			continue
		}
		checked++
		require.Contains(t, layers, name)
		for imported := range strings.FieldsSeq(imports) {
			below, ours := strings.CutPrefix(imported, module)
			switch {
			case ours:
				assert.Contains(t, layers[:slices.Index(layers, name)], below, "imported by %s", name)
			case imported == "syscall" || strings.HasPrefix(imported, "golang.org/x/sys/"):
				// A pool's signals and process groups are in one file of mailbox/rpc.
				assert.Contains(t, []string{"internal/sys", "mailbox/rpc"}, name, "imports %s", imported)
			case strings.Contains(imported, "."):
				assert.True(t, strings.HasPrefix(imported, "github.com/vmihailenco/msgpack/v5"), "%s imports %s", name, imported)
			}
		}
	}
	assert.Len(t, layers, checked)
}

func TestReadmeSnippetRuns(t *testing.T) {
	readme, err := os.ReadFile(filepath.Join(top, "README.md"))
	require.NoError(t, err)
	_, snippet, found := strings.Cut(string(readme), "```go\n")
	require.True(t, found)
	snippet, _, _ = strings.Cut(snippet, "```")
	file := filepath.Join(t.TempDir(), "main.go")
	require.NoError(t, os.WriteFile(file, []byte(snippet), 0o644))
	t.Setenv("PIPEPOST_DIR", t.TempDir())
	assert.Equal(t, "job 1\njob 2\njob 3", goCommand(t, "run", file))
}
