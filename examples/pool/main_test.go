package main

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/examples/internal/demotest"
)

func TestMain(m *testing.M) { demotest.Main(m, main) }

func TestOnlyTheCrashAndTheHangFail(t *testing.T) {
	lines := demotest.Output(t)
	require.Len(t, lines, 5)
	assert.Equal(t, []string{"one: ONE", "two: TWO", "three: THREE"}, []string{lines[0], lines[2], lines[4]})
	assert.Regexp(t, `^crash: .*worker \d+: exit status 3$`, lines[1])
	assert.Equal(t, `hang: pipepost: call "convert": context deadline exceeded`, lines[3])
}
