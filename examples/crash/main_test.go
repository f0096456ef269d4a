package main

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pipepost/pipepost/examples/internal/demotest"
)

func TestMain(m *testing.M) { demotest.Main(m, main) }

func TestSyncRepairsAndPipelockTimesOut(t *testing.T) {
	assert.Equal(t, []string{
		"sync: the holder is killed in mid-transfer",
		"sync: locked, and told that the holder died; a=70 b=0",
		"sync: repaired; a=100 b=0",
		"pipelock: the holder is killed in mid-transfer",
		"pipelock: timed out; the token died with its holder",
	}, demotest.Output(t))
}
