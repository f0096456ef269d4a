package main

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/examples/internal/demotest"
)

func TestMain(m *testing.M) { demotest.Main(m, main) }

func TestRecorderTakesAllAndViewerAccountsForAll(t *testing.T) {
	lines := demotest.Output(t)
	require.Len(t, lines, 3)
	assert.Equal(t, []string{"camera: published 60 frames of 6220800 bytes", "recorder: took all 60"}, lines[:2])
	var showed, skipped int
	demotest.Scan(t, lines[2], "viewer: showed %d and skipped %d", &showed, &skipped)
	assert.Equal(t, frames, showed+skipped)
	assert.GreaterOrEqual(t, showed, capacity)
}
