package main

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/examples/internal/demotest"
)

func TestMain(m *testing.M) { demotest.Main(m, main) }

func TestWhoeverComesFirstWaits(t *testing.T) {
	lines := demotest.Output(t)
	require.Len(t, lines, 2)
	assert.Regexp(t, `^the sender came first, and waited \d+ ms for the receiver$`, lines[0])
	assert.Regexp(t, `^the receiver came first, and waited \d+ ms for the sender$`, lines[1])
}
