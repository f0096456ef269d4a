package releases

import (
	"archive/zip"
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/proof/releases/agent"
)

const (
	firstRelease = "cbbdd922d8f7209b3eef88907f670caf7dfd5c3a"
	top          = "../../.."
	agentPackage = "internal/proof/releases/agent"
	agentMain    = `package main

import (
	"os"

	"github.com/pipepost/pipepost/` + agentPackage + `"
)

func main() { agent.Main(os.Args[1:]) }
`
)

var currentAgent = proctest.NewRole("agent", agent.Main)

func TestMain(m *testing.M) { proctest.Main(m) }

// firstAgent returns the path of the agent that is built against the first release.
func firstAgent(t *testing.T) string {
	t.Helper()
	proctest.SkipIfPortable(t, "the first release has only the Linux back end")
	proctest.Need(t, findHistory(), "install git, and run the tests in a clone that has the whole history")
	program, err := buildFirstAgent()
	require.NoError(t, err)
	return program
}

var findHistory = sync.OnceValue(func() error {
	_, err := output(top, "git", "cat-file", "-e", firstRelease+"^{commit}")
	return err
})

var buildFirstAgent = sync.OnceValues(func() (string, error) {
	archive, err := output(top, "git", "archive", "--format=zip", "-0", firstRelease)
	if err != nil {
		return "", err
	}
	// proctest.Main removes this directory. No agent keeps its objects there.
	tree := filepath.Join(os.Getenv("PIPEPOST_DIR"), "first-release")
	proctest.Check(os.CopyFS(tree, proctest.Must(zip.NewReader(bytes.NewReader(archive), int64(len(archive))))))
	proctest.Check(os.CopyFS(filepath.Join(tree, agentPackage), os.DirFS("agent")))
	proctest.Check(os.WriteFile(filepath.Join(tree, "main.go"), []byte(agentMain), 0o600))
	// With -trimpath, the build cache serves later runs although their directory differs.
	_, err = output(tree, "go", "build", "-trimpath", "-buildvcs=false", "-o", "first-agent", ".")
	return filepath.Join(tree, "first-agent"), err
})

func output(dir, program string, args ...string) ([]byte, error) {
	var complaints bytes.Buffer
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Env, cmd.Stderr = dir, append(os.Environ(), "GOWORK=off"), &complaints
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%s: %w: %s", cmd, err, bytes.TrimSpace(complaints.Bytes()))
	}
	return out, nil
}
