package main

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pipepost/pipepost/examples/internal/demotest"
)

func TestMain(m *testing.M) { demotest.Main(m, main) }

func TestEachRoundIsWholeBeforeTheNext(t *testing.T) {
	assert.Equal(t, []string{
		"input:   [1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16]",
		"round 1: [1 3 5 7 9 11 13 15 17 19 21 23 25 27 29 31]",
		"round 2: [1 3 6 10 14 18 22 26 30 34 38 42 46 50 54 58]",
		"round 3: [1 3 6 10 15 21 28 36 44 52 60 68 76 84 92 100]",
		"round 4: [1 3 6 10 15 21 28 36 45 55 66 78 91 105 120 136]",
		"the sums agree with a plain loop",
	}, demotest.Output(t))
}
