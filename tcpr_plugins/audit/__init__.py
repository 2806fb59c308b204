"""Can a student stand in for the teacher?"""
