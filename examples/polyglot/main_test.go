package main

import (
	"os"
	"os/exec"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/examples/internal/demotest"
	"github.com/pipepost/pipepost/internal/proctest"
)

func TestMain(m *testing.M) { demotest.Main(m, main) }

func TestNodeAnswers(t *testing.T) {
	_, err := exec.LookPath("node")
	proctest.Need(t, err, "install Node.js")
	_, err = os.Stat("node_modules/@msgpack/msgpack")
	proctest.Need(t, err, `run "npm ci" in examples/polyglot`)

	lines := demotest.Output(t, "-script", "child.mjs")
	require.Len(t, lines, 3)
	for i, counts := range []string{"13 bytes; Node.js found 3", "13 bytes; Node.js found 2", "230000 bytes; Node.js found 50000"} {
		assert.Regexp(t, "^sent "+counts+" words, and a SHA-256 that begins [0-9a-f]{8}$", lines[i])
	}
}

func TestSaysWhenNodeIsMissing(t *testing.T) {
	cmd := demotest.Command(t)
	cmd.Env = append(cmd.Env, "PATH="+t.TempDir())
	got := demotest.Run(t, cmd)
	assert.Equal(t, 1, got.Status)
	assert.Contains(t, got.Stderr, `"node": executable file not found`)
}
