package main

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/examples/internal/demotest"
)

func TestMain(m *testing.M) { demotest.Main(m, main) }

func TestNoCallIsLost(t *testing.T) {
	lines := demotest.Output(t)
	require.Len(t, lines, 2)
	assert.Equal(t, "the old server has handed over, and exits", lines[0])
	var calls, byOld, byNew int
	demotest.Scan(t, lines[1], "%d calls: %d served by the old server, %d by the new", &calls, &byOld, &byNew)
	assert.GreaterOrEqual(t, byOld, clients*enough)
	assert.Equal(t, clients*enough, byNew)
	assert.Equal(t, calls, byOld+byNew)
}
