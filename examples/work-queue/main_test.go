package main

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/examples/internal/demotest"
)

func TestMain(m *testing.M) { demotest.Main(m, main) }

func TestEveryJobIsDone(t *testing.T) {
	lines := demotest.Output(t)
	require.Len(t, lines, 1)
	var retried int
	demotest.Scan(t, lines[0], "all 100 jobs done; 10 workers killed, %d jobs retried", &retried)
	assert.LessOrEqual(t, retried, 10, "a kill returns at most one job")
}
