package main

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/examples/internal/demotest"
)

func TestMain(m *testing.M) { demotest.Main(m, main) }

func TestEveryLockKeepsTheCount(t *testing.T) {
	lines := demotest.Output(t)
	require.Len(t, lines, 7)
	assert.Regexp(t, `^lock +counter +lost +wall ms +CPU ms$`, lines[0])
	// How many are lost without a lock is up to the scheduler.
	assert.Regexp(t, `^no lock( +\d+){4}$`, lines[1])
	for i, name := range []string{"strict alternation", "Peterson", "bakery", "test-and-set", "sync.Mutex"} {
		assert.Regexp(t, `^`+name+` +100 +0 +\d+ +\d+$`, lines[2+i])
	}
}
