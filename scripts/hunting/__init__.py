"""The seeded problems of scripts/random_problems.py."""
