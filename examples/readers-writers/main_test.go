package main

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/examples/internal/demotest"
)

func TestMain(m *testing.M) { demotest.Main(m, main) }

func TestReadersOverlapAndNobodyStarves(t *testing.T) {
	lines := demotest.Output(t)
	require.Len(t, lines, readers+writers+2)
	assert.Equal(t, "3 readers held the lock at once", lines[0])
	assert.Equal(t, "each writer was alone, and nobody starved", lines[len(lines)-1])

	counts := lines[1 : len(lines)-1]
	slices.Sort(counts)
	for i, who := range []string{"reader 0", "reader 1", "reader 2", "writer 0", "writer 1"} {
		var taken int
		demotest.Scan(t, counts[i], who+" had %d turns", &taken)
		assert.GreaterOrEqual(t, taken, turns, who)
	}
}
