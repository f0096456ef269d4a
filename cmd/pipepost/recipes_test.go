package main

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
)

// recipe matches a block of shell that ends with its output, as comments.
var recipe = regexp.MustCompile("(?m)^```sh\n((?:[^`#].*\n)+)((?:# .*\n)+)```$")

func TestRecipesInTheDocs(t *testing.T) {
	for page, want := range map[string]int{"../../docs/recipes.md": 8, "../../README.md": 1} {
		recipes := recipe.FindAllStringSubmatch(string(proctest.Must(os.ReadFile(page))), -1)
		require.Len(t, recipes, want, page)
		for _, r := range recipes {
			var remarks strings.Builder
			cmd := exec.CommandContext(proctest.Context(t), "sh", "-e", "-c", r[1]+"wait")
			cmd.Dir, cmd.Env, cmd.Stderr = t.TempDir(), append(os.Environ(), "PIPEPOST_DIR="+t.TempDir(), "PATH="+searchPath(), "LC_ALL=C"), &remarks
			out, err := cmd.Output()
			require.NoError(t, err, "%s%s", r[1], &remarks)
			require.Equal(t, strings.ReplaceAll(r[2], "# ", ""), string(out), r[1])
		}
	}
}
