//go:build race

package protocol

const asserting = true
